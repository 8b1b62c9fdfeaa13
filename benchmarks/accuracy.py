"""Does the warm start ever cost likelihood? Random models, each fitted warm and by cold lme4.

    python benchmarks/accuracy.py [MODELS] [FIRST]

Both fits use the same node count, and both are scored by the same function: the numpy likelihood
under that rule. lme4's own figure for a Laplace fit carries the noise of its inner iteration.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pylme4gm as gm
from pylme4gm.families import LINKS
from pylme4gm.fit import opened
from pylme4gm.model.inference.at_estimates import point_at_estimates

KINDS = ["logit", "probit", "cloglog", "grouped", "poisson", "negative_binomial"]
TOLERANCE = 1e-4


def random_model(number):
    rng = np.random.default_rng([6, number])
    kind = KINDS[number % len(KINDS)]
    subjects, most_rows = int(rng.integers(25, 250)), int(rng.integers(2, 9))
    subject = np.repeat(np.arange(subjects), rng.integers(1, most_rows + 1, subjects))
    n = len(subject)
    sigma = rng.choice([0, 0.2, 0.5, 1, 2 if kind in KINDS[:4] else 1.4])
    data = pd.DataFrame({"id": subject, "arm": subject % 2, "x": rng.normal(size=n), "t": rng.integers(0, 3, n)})
    eta = rng.uniform(-1.5, 1) + data[["arm", "x", "t"]].to_numpy() @ rng.normal(0, 0.4, 3)
    eta += sigma * rng.normal(size=subjects)[subject]
    terms = rng.choice(["arm + x", "arm + x + t", "arm * factor(t) + x"]) + " + (1 | id)"
    if kind in ("poisson", "negative_binomial"):
        data["days"] = rng.uniform(0.5, 4, n)
        size = rng.choice([0.7, 2, 10, 50])
        mean = data["days"] * np.exp(eta)
        data["y"] = rng.poisson(mean * (rng.gamma(size, 1 / size, n) if kind == "negative_binomial" else 1))
        options = {"family": "poisson"} if kind == "poisson" else {}
        return kind, f"y ~ offset(log(days)) + {terms}", data, options
    link = "logit" if kind == "grouped" else kind
    data["n"] = rng.integers(1, 12, n) if kind == "grouped" else 1
    data["y"] = rng.binomial(data["n"], LINKS[link].mean(eta)[0])
    response = "cbind(y, n - y)" if kind == "grouped" else "y"
    return kind, f"{response} ~ {terms}", data, {"family": "binomial", "link": link}


def score(fit):
    return point_at_estimates(opened(fit)).evaluate(fit.nagq).loglik


def main(count=200, first=0):
    warnings.simplefilter("ignore", gm.FitWarning)
    rows = []
    for number in range(first, first + count):
        kind, formula, data, options = random_model(number)
        fitter = gm.glmer if options else gm.glmer_nb
        warm = fitter(formula, data, nagq=1 if number // len(KINDS) % 3 == 0 else "auto", **options)
        try:
            cold = fitter(formula, data, nagq=warm.nagq, warm_start=False, **options)
            loss, reported = score(cold) - score(warm), cold.loglik - warm.loglik
        except gm.FitError:
            loss = reported = np.nan
        fell_back = any("warm start failed" in message for message in warm.messages)
        rows.append((number, kind, warm.nagq, warm.sigma, loss, reported, warm.converged, fell_back))
    table = pd.DataFrame(rows, columns=["model", "kind", "nagq", "sigma", "loss", "reported", "converged", "fell_back"])
    print(table.groupby("kind")[["loss", "reported"]].max().rename(columns="worst {}".format))
    counts = {
        f"worse by over {TOLERANCE}": table.loss > TOLERANCE,
        "worse by that in the figure that each fit reports": table.reported > TOLERANCE,
        "better by over that": table.loss < -TOLERANCE,
        "cold lme4 failed": table.loss.isna(),
        "warm start fell back": table.fell_back,
        "not converged": ~table.converged,
    }
    print(*(f"{name}: {chosen.sum()}" for name, chosen in counts.items()), sep="\n")
    odd = table[(table.loss > TOLERANCE) | (table.reported > TOLERANCE) | ~table.converged | table.fell_back]
    if len(odd):
        print(odd.to_string(index=False))
    return int((table.loss > TOLERANCE).any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
