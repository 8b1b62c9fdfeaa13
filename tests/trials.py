"""Simulated trials with dropout, and the calls that the trial tests share."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pylme4gm as gm

JUMP = {"missing": "jump_to_reference", "reference": "placebo"}
RESPONDERS = "y ~ arm * factor(visit) + x + (1 | id)"
RATES = "count ~ arm * factor(visit) + x + offset(log(days)) + (1 | id)"


def visit_trial(seed=3, subjects=240):
    """Four visits with every row; `left` marks those after dropout, which is likelier after a failure."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), 4)
    rows = len(subject)
    trial = pd.DataFrame({"id": subject, "arm": np.array(["placebo", "active"])[subject % 2]})
    trial["visit"] = np.tile(np.arange(4), subjects)
    trial["x"], trial["male"] = rng.normal(size=subjects)[subject], rng.binomial(1, 0.25, subjects)[subject]
    trial["days"] = rng.uniform(24, 32, rows)
    treated, effect = subject % 2, rng.normal(size=subjects)[subject]
    eta = -1.2 + 0.4 * trial["visit"] + 0.5 * trial["x"] + 0.8 * trial["male"] + 0.9 * treated + 1.5 * effect
    trial["y"] = rng.binomial(1, expit(eta))
    trial["count"] = rng.poisson(trial["days"] / 28 * np.exp(1 + 0.2 * trial["x"] - 0.6 * treated + 0.6 * effect))
    leaves = (rng.random(rows) < np.where(trial["y"], 0.04, 0.25)).reshape(-1, 4)
    trial["left"] = (leaves.cumsum(axis=1) - leaves > 0).ravel()
    return trial


def without_responses(trial):
    """The trial with a missing response in each row after dropout."""
    return trial.assign(y=trial["y"].mask(trial["left"]), count=trial["count"].mask(trial["left"]))


def exacerbation_trial(seed=4, subjects=4000):
    """One row a subject, planned for a year. Both rates are 2, and placebo subjects tend to stop after an event."""
    rng = np.random.default_rng(seed)
    treated, rate = np.arange(subjects) % 2, 2 * rng.gamma(1.2, 1 / 1.2, subjects)
    times = rng.exponential(1 / rate[:, None], (subjects, 60)).cumsum(axis=1)
    stops = rng.random(times.shape) < np.where(treated, 0.05, 0.45)[:, None]
    years = np.minimum(1, np.where(stops, times, np.inf).min(axis=1))
    events = (times <= years[:, None]).sum(axis=1)
    return pd.DataFrame({"arm": np.array(["placebo", "active"])[treated], "years": years, "y": events})


def responders(trial, formula=RESPONDERS, **options):
    return gm.glmer(formula, trial, family="binomial", **options)


def rates(trial, formula=RATES):
    return gm.glmer(formula, trial, family="poisson")


def against_placebo(means, measure="ratio", **options):
    return gm.contrast(means, "arm", reference="placebo", measure=measure, **options).table
