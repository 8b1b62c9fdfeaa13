"""Time and memory as the data grow, and extreme shapes. Each case runs in its own process, on one core.

python benchmarks/scale.py [PART]...
"""

import timing
from timing import in_child, memory

# isort: split
import numpy as np
from levels import FORMULAS, draw
from processor import processor_time

import pylme4gm as gm
from pylme4gm.fitting import fit_family


def analysis(kind, family, rows):
    """A function that fits and takes the means, with its data already made."""
    rng, formula = np.random.default_rng(6), FORMULAS.get(kind, FORMULAS["intercept"])
    data = draw(
        kind if kind in FORMULAS else "sites" if kind == "large site" else "intercept",
        family,
        rows,
        rng,
        sites=max(40, rows // 250),
    )
    data = data.iloc[:, :6].copy()
    if kind == "large site":
        data, formula = data.assign(site=data["site"].where(data.index >= 10_000, 0)), FORMULAS["sites"]
    if kind == "100 coefficients":
        data = data.join(type(data)(rng.normal(size=(rows, 96))).add_prefix("z"))
        formula += "".join(f" + z{k}" for k in range(96))
    if kind == "trial_means":
        data["y"] = data["y"].mask(data["time"] > rng.uniform(0, 2.5, rows // 4)[data["id"]])
        fit = fit_family(formula, data, family)
        return lambda: (fit, gm.trial_means(fit, "arm", visit="time"))

    def work():
        fit = fit_family(formula, data, family)
        return fit, *(means(fit, ["arm", "time"]) for means in (gm.marginal_means, gm.conditional_means))

    return work


def child(kind, family, rows):
    analysis(kind if kind in ("sites", "slopes", "trial_means") else "intercept", family, 800)()  # load R and lme4
    before, work, results = memory("VmRSS"), analysis(kind, family, int(rows)), []
    seconds = processor_time(lambda: results.extend(work()))
    fit, *means = results
    assert fit.converged and all(result.table["std_error"].notna().all() for result in means)
    return {"seconds": seconds, "peak": memory() / 1e9, "added": (memory() - before) / 1e9, "nagq": fit.nagq}


def grow(kind, family, *sizes):
    runs = [in_child(__file__, kind, family, rows) for rows in sizes]
    for rows, run, last in zip(sizes, runs, [None, *runs], strict=False):
        ratios = (
            f"; {run['seconds'] / last['seconds']:.1f} times the time, {run['added'] / last['added']:.1f} the "
            "added memory"
            if last
            else ""
        )
        print(
            f"{kind}, {family}, {rows:,} rows: {run['seconds']:.2f} s, {run['peak']:.2f} GB, nagq "
            f"{run['nagq']}{ratios}",
            flush=True,
        )


def levels():
    for kind in ("sites", "slopes"):
        for family in ("binomial", "negative_binomial"):
            grow(kind, family, 10_000, 100_000)


def shapes():
    grow("large site", "binomial", 16_000)
    grow("100 coefficients", "binomial", 8_000)


def trial():
    grow("trial_means", "binomial", 40_000, 400_000)


def millions():
    grow("intercept", "binomial", 1_000_000, 10_000_000)


if __name__ == "__main__":
    timing.run([levels, shapes, trial, millions], child)
