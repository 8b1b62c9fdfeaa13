"""Time and memory as the data grow, and three extreme shapes. Each case runs in its own process.

python benchmarks/scale.py [ROUNDS]
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

import pylme4gm as gm  # noqa: E402

SIZES = (10_000, 100_000, 1_000_000)
METHODS = ("exact", "paper", "authors")


def trial(family, subject, sigma, extra=0):
    rng = np.random.default_rng(6)
    n = len(subject)
    data = pd.DataFrame({"id": subject, "arm": subject % 2, "visit": np.arange(n) % 4, "x": rng.normal(size=n)})
    for k in range(extra):
        data[f"z{k}"] = rng.normal(size=n)
    eta = 0.5 * data["arm"] + 0.1 * data["visit"] + 0.3 * data["x"] - 0.3 + sigma * rng.normal(size=n)[subject]
    if family == "binomial":
        data["y"] = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    else:
        data["y"] = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n))
    return data


def fit_to(family, data):
    formula = f"y ~ {' + '.join(data.columns.drop(['id', 'y']))} + (1 | id)"
    return gm.glmer(formula, data, family=family) if family == "binomial" else gm.glmer_nb(formula, data)


def measure(family, shape):
    sigma = 1.0 if family == "binomial" else 0.5
    warnings.simplefilter("ignore", gm.FitWarning)
    for _ in range(2):  # load R and lme4
        gm.group_means(fit_to(family, trial(family, np.arange(400) // 4, sigma)), "arm")
    if shape == "20,000 pairs, sigma 3":
        data = trial(family, np.arange(40_000) // 2, 3)
    elif shape == "one subject of 10,000 rows":
        data = trial(family, np.append(np.zeros(10_000, int), 1 + np.arange(800) // 4), sigma)
    elif shape == "100 coefficients":
        data = trial(family, np.arange(8_000) // 4, sigma, extra=96)
    else:
        data = trial(family, np.arange(int(shape)) // 4, sigma)
    start = time.perf_counter()
    fit = fit_to(family, data)
    result = {"fit": time.perf_counter() - start}
    # The authors' method needs lme4's Hessian, which for 100 coefficients is 10,000 evaluations.
    for method in METHODS[: 2 if shape == "100 coefficients" else 3]:
        start = time.perf_counter()
        for means in (gm.marginal_means, gm.conditional_means):
            assert means(fit, ["arm", "visit"], method=method).table["std_error"].notna().all()
        result[method] = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        **result,
        "GB": peak / 1e9,
        "nagq": fit.nagq,
        "sigma": fit.sigma,
        "loglik": fit.loglik,
        "converged": fit.converged,
    }


def in_child(family, shape):
    done = subprocess.run([sys.executable, __file__, family, str(shape)], stdout=subprocess.PIPE, check=True)
    return {"family": family, "shape": shape, **json.loads(done.stdout)}


def main(rounds=3):
    for family in ("binomial", "negative_binomial"):
        runs = [pd.DataFrame([in_child(family, size) for size in SIZES]).set_index("shape") for _ in range(rounds)]
        for run in runs:
            run["total"] = run["fit"] + run["exact"]
        columns = ["fit", *METHODS, "total"]
        print(f"\n{family}: median seconds")
        print(pd.concat(runs).groupby("shape")[[*columns, "GB", "nagq"]].median().round(3))
        for small, large in zip(SIZES, SIZES[1:], strict=False):
            ratios = {
                c: round(float(statistics.median(run.loc[large, c] / run.loc[small, c] for run in runs)), 1)
                for c in columns
            }
            print(f"{large:,} over {small:,} rows: {ratios}", flush=True)
    cases = [("binomial", "20,000 pairs, sigma 3")]
    cases += [
        (f, s) for s in ("one subject of 10,000 rows", "100 coefficients") for f in ("binomial", "negative_binomial")
    ]
    print(pd.DataFrame([in_child(*case) for case in cases]).round(3).to_string(index=False))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        main(*map(int, sys.argv[1:]))
