"""Notation moves no ratio and no p-value, whatever the estimand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, make_trial

import pylme4gm as gm

ESTIMANDS = [
    (gm.marginal_means, {}),
    (gm.marginal_means, {"method": "paper"}),
    (gm.marginal_means, {"at_mean": True}),
    (gm.marginal_means, {"standardize": "arm", "random_covariates": True}),
    (gm.marginal_means, {"standardize": "arm", "covariance": "sandwich"}),
    (gm.marginal_means, {"standardize": "arm", "covariance": "jackknife"}),
    (gm.conditional_means, {}),
    (gm.conditional_means, {"method": "paper"}),
    (gm.conditional_means, {"at_mean": True}),
]
# scale() and the spline would learn from unseen rows, if those reached them.
MODELS = {
    "rates": lambda data: gm.glmer_nb("count ~ arm * period + scale(x) + offset(log(days)) + (1 | id)", data),
    "risks": lambda data: gm.glmer("y ~ arm * period + ns(x, df = 2) + (1 | id)", data, family="binomial"),
}
# The fits stop within about 1e-6 standard errors of their optimum, from wherever the notation starts them.
TOLERANCE = 1e-4
labels = st.text(st.characters(categories=["Ll", "Lo", "Nd"]), min_size=1, max_size=5)


def planned_rows(seed):
    """Every planned row, and which were seen. Two subjects never were."""
    trial = make_trial(seed, subjects=40)
    trial["period"] = np.where(trial["visit"] > 2, "late", "early")
    return trial, (np.random.default_rng(seed).random(len(trial)) > 0.15) & (trial["id"] > 2)


def comparisons(fit, per, control="control", early="early"):
    """For each estimand and period: the ratio with its error, limits and p-value, and the other tests' p-values."""
    rows = []
    for means_of, options in ESTIMANDS:
        means = means_of(fit, ["arm", "period"], per=per, **options)
        ratio, difference = (
            gm.contrast(means, "arm", reference=control, measure=measure, adjust="holm").table
            for measure in ("ratio", "difference")
        )
        table = ratio[["estimate", "std_error", "conf_low", "conf_high", "p_value"]].assign(
            difference=difference["p_value"],
            joint=gm.joint_test(means, "arm")["p_value"],
            interaction=gm.joint_test(means, "arm", interaction=True)["p_value"][0],
        )
        rows.append(table.iloc[np.argsort(ratio["period"] != early)])
    return pd.concat(rows).to_numpy()


@cache
def as_collected(seed, model, per):
    trial, seen = planned_rows(seed)
    expected = comparisons(MODELS[model](trial[seen]), per)
    assert np.isfinite(expected).all()
    return expected


@pytest.mark.parametrize(("model", "rescaled"), [("rates", True), ("rates", False), ("risks", False)])
@settings(max_examples=3)
@given(
    seed=st.integers(0, 1),
    unit=st.sampled_from([1 / 365.25, 1e-6, 86_400]),
    per=st.sampled_from([1e-4, 1, 365, 1e7]),
    order=st.integers(0, 999),
    names=st.tuples(labels, labels, labels),
    kept=st.sampled_from([1, 0.5]),
)
def test_units_order_labels_and_unseen_rows(model, rescaled, seed, unit, per, order, names, kept):
    trial, seen = planned_rows(seed)
    trial.loc[~seen, ["y", "count", "days", "x"]] = [np.nan, np.nan, 0, 50]
    trial = trial[seen | (np.random.default_rng(order).random(len(trial)) < kept)].sample(frac=1, random_state=order)
    control, early = f"z{names[0]}", f"z{names[1]}"  # which makes the other levels R's references
    trial = trial.replace({"control": control, "drug": f"a{names[0]}", "early": early, "late": f"a{names[1]}"})
    trial = trial.assign(days=trial["days"] * unit, id=[f"{names[2]}-{k * 17 % 41}" for k in trial["id"]])
    assert_close(
        comparisons(MODELS[model](trial), per if rescaled else None, control, early),
        as_collected(seed, model, 30 if rescaled else None),
        rtol=TOLERANCE,
    )


@pytest.mark.parametrize("random", ["", " + (1 | id)"])
def test_rows_with_no_trials_are_as_good_as_absent(random):
    trial, seen = planned_rows(0)
    trial.loc[~seen, ["events", "trials"]] = 0
    formula = f"cbind(events, trials - events) ~ arm + x{random}"
    kept, absent = (gm.glmer(formula, data, family="binomial") for data in (trial, trial[seen]))
    for by in ("arm", "period"):
        tables = [
            gm.contrast(gm.marginal_means(fit, by, covariance="jackknife"), by).table[["std_error", "p_value", "df"]]
            for fit in (kept, absent)
        ]
        assert_close(*tables, rtol=TOLERANCE)
