"""Coverage and cost of trial means by reason, by period, by subgroup and by sequential regression.

python benchmarks/estimands.py coverage FOLDER [REPLICATES [DESIGN ...]]
python benchmarks/estimands.py cost
"""

import os
import sys
import time
import zlib
from functools import cache

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from pieces import replicates  # noqa: E402
from scipy.special import expit  # noqa: E402

import pylme4gm as gm  # noqa: E402
from pylme4gm.errors import muted  # noqa: E402

FORMULA = "y ~ arm * factor(visit) + x + (1 | id)"
BY_REASON = {"adverse event": "jump_to_reference", "rescue": "no_event"}
TRUTHS = ["intercept", "autocorrelated", "autocorrelated_counts", "relapse", "slopes"]
DESIGNS = {"reasons": 400, "period": 400, "subgroup": 600} | {
    f"{truth}-{n}": n for n in (600, 2400) for truth in TRUTHS
}


def visits_of(name):
    """Three for the designs that compare the two estimators, whose jackknives take most of the time; else four."""
    return np.arange(3 if "-" in name else 4)


def subject_effects(truth, count, visits, rng):
    """(count, visits), with an SD of about 1.5."""
    normal = rng.standard_normal((count, len(visits)))
    if truth.startswith("autocorrelated"):
        for t in visits[1:]:
            normal[:, t] = 0.7 * normal[:, t - 1] + np.sqrt(1 - 0.7**2) * normal[:, t]
        return 1.5 * normal
    return 1.5 * normal[:, :1] if truth != "slopes" else normal[:, :1] + 0.6 * normal[:, 1:2] * visits


def responses(truth, eta, rng):
    if truth == "autocorrelated_counts":
        return rng.poisson(np.exp(0.8 + eta / 2))
    if truth != "relapse":
        return rng.binomial(1, expit(eta))
    y = rng.binomial(1, expit(eta - 1))
    for t in range(1, y.shape[1]):  # nine in ten relapses last to the next visit
        y[:, t] = np.where(y[:, t - 1], rng.random(len(y)) < 0.9, y[:, t])
    return y


def draw(name, count, rng):
    """Arrays by subject. Dropout rises with the last response under placebo, and falls with it under the active arm."""
    truth, arm, x = name.partition("-")[0], np.arange(count) % 2, rng.standard_normal(count)
    visits = visits_of(name)
    effects = 0 if truth == "relapse" else subject_effects(truth, count, visits, rng)
    placebo = -0.4 + 0.15 * visits + 0.5 * x[:, None] + effects
    y = responses(truth, placebo - 0.7 * arm[:, None], rng)
    last = np.log1p(y[:, :-1]) - 0.5 if truth.endswith("counts") else y[:, :-1]
    leaves = rng.random(last.shape) < expit(np.where(arm[:, None], -1.3 - 1.2 * last, -2.4 + 1.6 * last))
    left = np.column_stack([np.zeros(count, bool), leaves.cumsum(axis=1) > 0])
    reason = np.where(left[:, -1], rng.choice([*BY_REASON, "moved"], count, p=[0.4, 0.2, 0.4]), "completed")
    if name == "reasons":
        y = np.where(left & (reason == "adverse event")[:, None], responses(truth, placebo, rng), y)
        y = y * ~(left & (reason == "rescue")[:, None])
    return {"arm": arm, "x": x, "reason": reason, "small": rng.random(count) < 0.2}, y, left


@cache
def true_values(name):
    """The two arms' means over four million subjects, and their difference."""
    rng, totals = np.random.default_rng(0), np.zeros(2)
    for _ in range(10):
        subjects, y, _ = draw(name, 400_000, rng)
        totals += np.bincount(subjects["arm"], y[:, 1:].mean(axis=1) if name == "period" else y[:, -1]) / 2e6
    return np.append(totals, totals[1] - totals[0])


def fitted(name, count, rng):
    subjects, y, left = draw(name, count, rng)
    trial = pd.DataFrame({"id": np.arange(count), **subjects}).loc[np.repeat(np.arange(count), y.shape[1])]
    trial = trial.assign(visit=np.tile(visits_of(name), count), y=np.where(left, np.nan, y).ravel())
    return gm.glmer(FORMULA, trial, family="poisson" if "counts" in name else "binomial")


def scored(means, where):
    """The estimate and the limits of each arm, and of their difference."""
    tables = [means.table, gm.contrast(means, "arm", reference=0).table]
    return (
        pd.concat([table.query(where) for table in tables])[["estimate", "conf_low", "conf_high"]].to_numpy().tolist()
    )


def one(name, number):
    fit = fitted(name, DESIGNS[name], np.random.default_rng([2020, zlib.crc32(name.encode()), number]))

    def means(**options):
        return gm.trial_means(fit, "arm", visit="visit", **options)

    if name == "reasons":
        return {"default": scored(means(reason="reason", missing=BY_REASON, reference=0), "visit == 3")}
    if name == "period":
        return {"default": scored(gm.average(means(), "visit", {"late": [1, 2, 3]}), "visit == 'late'")}
    if name == "subgroup":
        by_size = means(by="small")
        p_value = gm.joint_test(by_size, "arm", interaction=True)["p_value"].iloc[-1]
        return {"default": scored(by_size, "visit == 3 and small"), "interaction": p_value}
    return {"default": scored(means(), "visit == 2"), "sequential": scored(means(estimator="sequential"), "visit == 2")}


def coverage(folder, count="1000", *names):
    for name in names or DESIGNS:
        records, truth = (
            replicates(folder, name, int(count), lambda number, name=name: one(name, number)),
            true_values(name),
        )
        for estimator in records[0]:
            values = np.array([record[estimator] for record in records], float)
            if estimator == "interaction":
                print(f"{name}: the interaction test rejects in {np.mean(values < 0.05):.3f}")
                continue
            estimate, low, high = values.transpose(2, 0, 1)
            covered, sd = ((low <= truth) & (truth <= high)).mean(axis=0), estimate.std(axis=0, ddof=1)
            bias = (estimate.mean(axis=0) - truth) / sd
            print(
                f"{name}, {estimator}: coverage {covered.round(3)}; bias/SD {bias.round(2)}; SD {sd.round(4)}",
                flush=True,
            )


def cost():
    """Each call is on a new fit, so that it pays for the jackknife's refits, and is the best of three."""
    calls = {
        "plain": {},
        "reasons": {
            "reason": "reason",
            "missing": {"adverse event": "jump_to_reference", "rescue": "copy_reference"},
            "reference": 0,
        },
        "subgroups": {"by": "small"},
        "sequential": {"estimator": "sequential"},
    }
    for name in ("intercept", "autocorrelated_counts"):
        for count in (600, 2000, 20_000):
            seconds = dict.fromkeys(calls, np.inf)
            for call, options in [*calls.items()] * 3:
                with muted():
                    fit, start = fitted(name, count, np.random.default_rng(0)), time.process_time()
                    gm.trial_means(fit, "arm", visit="visit", **options)
                seconds[call] = min(seconds[call], time.process_time() - start)
            ratios = ", ".join(f"{call} {seconds[call] / seconds['plain']:.2f}" for call in list(calls)[1:])
            print(f"{name}, {count:,} subjects: plain {seconds['plain']:.3f} s; times that: {ratios}", flush=True)


if __name__ == "__main__":
    {"coverage": coverage, "cost": cost}[sys.argv[1]](*sys.argv[2:])
