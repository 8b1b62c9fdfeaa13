"""`Fit.predict`: its time beside the fit's, its memory, and the coverage of its intervals.

python benchmarks/prediction.py [speed] [growth]
python benchmarks/prediction.py coverage FOLDER [TRIALS]
"""

import sys
import time
import tracemalloc

import timing

# isort: split
import numpy as np
import pandas as pd
from pieces import replicates
from processor import processor_time
from scipy import special

from pylme4gm.fit import opened, public_fit
from pylme4gm.fitting import fit_family

EFFECTS = ("conditional", "marginal", "modes", "zero")
# family, random terms, subjects, rows to a subject, and the SDs of the intercept, the slope in time and the item
DESIGNS = {
    "binary": ("binomial", "(1 | id)", 100, 6, (1.2, 0, 0)),
    "Poisson": ("poisson", "(1 | id)", 50, 4, (0.6, 0, 0)),
    "negative binomial": ("negative_binomial", "(1 | id)", 60, 5, (0.6, 0, 0)),
    "Poisson, slopes": ("poisson", "(time | id)", 50, 5, (0.6, 0.4, 0)),
    "binary, crossed": ("binomial", "(1 | id) + (1 | item)", 40, 20, (1.0, 0, 0.7)),
}
SIZE = 4
NODES, WEIGHTS = special.roots_hermitenorm(80)


def inverse_link(family):
    return special.expit if family == "binomial" else np.exp


def draw(family, subjects, visits, sds, rng):
    """A trial, with each row's fixed and random parts of eta. Its items are its visits."""
    subject, item = np.indices((subjects, visits)).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "item": item, "arm": subject % 2, "time": rng.uniform(-1, 1, len(item))})
    data["x"] = rng.normal(size=len(data))
    intercept, slope = rng.normal(size=(2, subjects))[:, subject]
    data["fixed"] = (-0.5 if family == "binomial" else 0.7) + 0.5 * data["arm"] - 0.3 * data["time"] + 0.3 * data["x"]
    data["random"] = sds[0] * intercept + sds[1] * slope * data["time"] + sds[2] * rng.normal(size=visits)[item]
    mean = inverse_link(family)(data["fixed"] + data["random"])
    frailty = rng.gamma(SIZE, 1 / SIZE, len(data)) if family == "negative_binomial" else 1
    return data.assign(y=rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean * frailty))


def fitted(family, terms, data):
    return fit_family(f"y ~ arm + time + x + {terms}", data, family)


def covered(name, number):
    """For each kind of interval, the share of one trial's rows whose true mean it holds. No interval is a miss."""
    family, terms, subjects, visits, sds = DESIGNS[name]
    rng, mean = np.random.default_rng([2021, list(DESIGNS).index(name), number]), inverse_link(family)
    data, others = (draw(family, subjects, visits, sds, rng) for _ in range(2))
    others[["id", "item"]] += len(data)
    fit, eta = fitted(family, terms, data), data["fixed"].to_numpy()
    sd = np.sqrt(sds[0] ** 2 + (sds[1] * data["time"].to_numpy()) ** 2 + sds[2] ** 2)
    population = mean(eta[:, None] + sd[:, None] * NODES) @ WEIGHTS / WEIGHTS.sum()
    truths = {
        "known level": (fit.predict(), mean(eta + data["random"])),
        "new level": (fit.predict(others), mean(others["fixed"] + others["random"])),
        "marginal": (fit.predict(effects="marginal"), population),
        "modes": (fit.predict(effects="modes"), mean(eta + data["random"])),
        "zero": (fit.predict(effects="zero"), mean(eta)),
    }
    return {
        kind: ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).mean()
        for kind, (table, truth) in truths.items()
    }


def coverage(folder, trials=1000):
    for name in DESIGNS:
        shares = pd.DataFrame(replicates(folder, name, int(trials), lambda number, name=name: covered(name, number)))
        cells = (f"{kind} {share.mean():.3f} ({share.sem():.3f})" for kind, share in shares.items())
        print(f"{name:18}", *cells, sep="  ", flush=True)


def large_trial(family, rows):
    return draw(family, rows // 4, 4, (1.0, 0, 0), np.random.default_rng(6))


def first_prediction(fit, rows, effects):
    """Its processor seconds, on a copy of the fit, so that no call gains from what an earlier one remembered."""
    model = opened(fit)
    copy = public_fit(model.with_diagnosis(model.loglik, model.converged, model.messages))
    return processor_time(lambda: copy.predict(rows, effects=effects))


def speed():
    small = large_trial("binomial", 800)
    fitted("binomial", "(1 | id)", small).predict(small)  # load R and lme4
    for family in ("binomial", "poisson"):
        data, start = large_trial(family, 1_000_000), time.process_time()
        fit = fitted(family, "(1 | id)", data)
        fitting = time.process_time() - start
        print(f"{family}, {len(data):,} rows: the fit takes {fitting:.1f} s, with nagq={fit.nagq}", flush=True)
        for effects in EFFECTS:
            for name, rows in (("fitted rows", None), ("new rows", data.assign(x=data["x"] + 0.1))):
                seconds = first_prediction(fit, rows, effects)
                print(f"    {effects:12} {name:12} {seconds:5.2f} s, {seconds / fitting:.3f} of the fit", flush=True)


def growth():
    """The peak of numpy's and Python's memory, in bytes for each row, as the rows and the subjects grow."""
    for fitted_rows in (10_000, 100_000):
        data = large_trial("binomial", fitted_rows)
        fit = fitted("binomial", "(1 | id)", data)
        for count in (250_000, 1_000_000):
            rows, peaks = data.sample(count, replace=True, random_state=1), []
            for effects in EFFECTS:
                tracemalloc.start()
                fit.predict(rows, effects=effects)
                peaks.append(f"{effects} {tracemalloc.get_traced_memory()[1] / count:.0f}")
                tracemalloc.stop()
            print(f"{fitted_rows // 4:,} subjects, {count:,} rows, bytes a row: {', '.join(peaks)}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["coverage"]:
        coverage(*sys.argv[2:])
    else:
        timing.run([speed, growth])
