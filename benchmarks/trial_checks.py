"""The default call's error rate when one arm stops after events, and the false alarms of the checks on a trial.

python benchmarks/trial_checks.py FOLDER [REPLICATES]
"""

import os
import sys
from dataclasses import replace

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from pieces import replicates  # noqa: E402

import pylme4gm as gm  # noqa: E402

CHECKS = {
    "forgotten visit": "give visit=",
    "visit order": "Categorical",
    "termination visit": "early-termination",
    "imbalance": "randomization allows",
}
VISITS = gm.Design("visits", "binomial", (-0.6, 0.8, 0.7, 0.2), 1.5, None, "normal", visits=4, dropout=(-1.5, -0.8, -1))
CLUSTERS = replace(VISITS, sigma=0, visits=1, dropout=(-1, 0, 0), clusters=12, cluster_sigma=0.6, randomized="clusters")
CLEAN = {
    "60 subjects, 4 visits": replace(VISITS, subjects=60),
    "300 subjects, 4 visits": VISITS,
    "12 clusters": CLUSTERS,
}


def stops_after_events(number, subjects=600):
    """The default ratio's p-value and log, and the crude log ratio. Both rates are 2 a year."""
    rng = np.random.default_rng([2020, 0, number])
    treated, rate = np.arange(subjects) % 2, 2 * rng.gamma(1.2, 1 / 1.2, subjects)
    times = rng.exponential(1 / rate[:, None], (subjects, 80)).cumsum(axis=1)
    stops = rng.random(times.shape) < np.where(treated, 0.05, 0.45)[:, None]
    years = np.minimum(1, np.where(stops, times, np.inf).min(axis=1))
    trial = pd.DataFrame({"treat": treated, "years": years, "y": (times <= years[:, None]).sum(axis=1)})
    means = gm.trial_means(gm.glmer_nb("y ~ treat + offset(log(years))", trial), "treat")
    ratio, crude = gm.contrast(means, "treat", measure="ratio").table.iloc[0], means.table["observed"]
    return ratio["p_value"], np.log(ratio["estimate"]), np.log(crude[1] / crude[0])


def alarms(name, number):
    """Which checks fire in a clean trial with a normal, a skewed and a categorical covariate."""
    design, rng = CLEAN[name], np.random.default_rng([2020, 1 + list(CLEAN).index(name), number])
    trial = gm.simulate_trial(design, rng=rng)
    subject = trial["id"] - 1
    trial["skewed"] = rng.lognormal(size=design.subjects)[subject]
    trial["region"] = rng.choice(["east", "north", "west"], design.subjects, p=[0.55, 0.3, 0.15])[subject]
    if design.clusters:  # of unequal sizes, with covariates that differ between them and numbered members
        trial["skewed"] *= rng.lognormal(sigma=0.5, size=design.clusters)[trial["cluster"] - 1]
        trial = trial.dropna().drop(columns=["id", "t"])
        trial["member"] = trial.groupby("cluster").cumcount()
        formula, options = "y ~ treat + x + skewed + region + (1 | cluster)", {}
    else:
        labels = np.array(["Week 2", "Month 1", "Month 3", "End"])
        trial = trial.dropna().assign(AVISIT=lambda rows: pd.Categorical(labels[rows["t"]]), AVISITN=trial["t"])
        formula, options = "y ~ treat * AVISIT + x + skewed + region + (1 | id)", {"visit": "AVISIT"}
    try:
        notes = " ".join(gm.trial_means(gm.glmer(formula, trial, family="binomial"), "treat", **options).notes)
    except gm.Error:
        return None
    return [words in notes for words in CHECKS.values()]


def main(folder, count="2000"):
    p_value, log_ratio, crude = np.transpose(replicates(folder, "stops", int(count), stops_after_events))
    print(
        f"One arm stops after events: rejected in {np.mean(p_value < 0.05):.4f} of {count}; ratio "
        f"{np.exp(log_ratio.mean()):.3f}, crude {np.exp(crude.mean()):.3f}",
        flush=True,
    )
    for name in CLEAN:
        results = replicates(folder, name, int(count) // 2, lambda number, name=name: alarms(name, number))
        fired = np.array([checks for checks in results if checks is not None])
        print(f"{name}: of {len(fired)}, {dict(zip(CHECKS, fired.sum(axis=0).tolist(), strict=True))}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
