"""Units, `per`, the order of rows, labels and absent rows move no ratio and no p-value."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close
from trials import JUMP, against_placebo, exacerbation_trial, rates, responders, visit_trial, without_responses

import pylme4gm as gm

ANALYSES = [
    {},
    {"estimator": "model"},
    {"missing": "jump_to_reference"},
    {"missing": "copy_reference"},
    {"delta": 0.5},
    {"missing": "jump_to_reference", "planned": 28},
]
BINARY_ANALYSES = [*ANALYSES[:-1], {"missing": "no_event"}]
AS_GIVEN = (1, None, None, ("active", "placebo"), False)
notations = st.tuples(
    st.sampled_from([1, 24, 1 / 365.25]),
    st.sampled_from([None, 1, 365]),
    st.integers(0, 1000),
    st.sampled_from([("active", "placebo"), ("Z 10 mg", "Contrôle"), (2, 1)]),
    st.booleans(),
)


@cache
def results(is_count, unit, per, shuffle, labels, absent):
    """The ratios and p-values of each analysis, and the tipping point."""
    trial = without_responses(visit_trial(subjects=80))
    trial = trial.assign(days=trial["days"] * unit, arm=trial["arm"].map({"active": labels[0], "placebo": labels[1]}))
    if shuffle is not None:
        trial = trial.assign(
            id="S" + (1000 - trial["id"]).astype(str), visit="Week " + (4 * trial["visit"]).astype(str)
        )
        trial = trial.sample(frac=1, random_state=shuffle)
    fit = (rates if is_count else responders)(trial.dropna() if absent else trial)
    shared = {"visit": "visit", "reference": labels[1], "per": per if is_count else None}
    tables = []
    for analysis in ANALYSES if is_count else BINARY_ANALYSES:
        options = analysis | ({"delta": {labels[0]: analysis["delta"]}} if "delta" in analysis else {})
        options |= {"planned": unit * analysis["planned"]} if "planned" in analysis else {}
        means = gm.trial_means(fit, "arm", **shared, **options)
        for measure in ("ratio", "difference"):
            table = gm.contrast(means, "arm", reference=labels[1], measure=measure).table
            tables += [table["p_value"], table["estimate"]][: 2 if measure == "ratio" else 1]
    return np.array(tables), gm.tipping_point(fit, "arm", measure="ratio", margin=0.6, deltas=[0], **shared).delta


@pytest.mark.parametrize("is_count", [True, False])
@settings(max_examples=6)
@given(notations)
def test_notation_moves_no_number(is_count, notation):
    (tables, tipping), (expected, expected_tipping) = results(is_count, *notation), results(is_count, *AS_GIVEN)
    assert_close(tables, expected, rtol=2e-3, atol=1e-6)
    assert_close(tipping, expected_tipping, atol=2e-3)
    assert np.isfinite(tables).all() and np.isfinite(tipping)


@cache
def yearly_ratios(link, unit, per, shuffle, absent):
    """For one row a subject, some of them unseen: by negative binomial counts, or by a cloglog risk in clusters."""
    trial = exacerbation_trial(subjects=200).assign(id=np.arange(200), site=np.arange(200) % 10)
    trial = trial.assign(years=trial["years"] * unit, y=trial["y"].mask(trial["id"] % 13 == 0))
    rows = (trial.dropna() if absent else trial).sample(frac=1, random_state=shuffle)
    if link == "log":
        fit = gm.glmer_nb("y ~ arm + offset(log(years))", rows)
    else:
        fit, per = responders(rows.assign(y=np.sign(rows["y"])), "y ~ arm + offset(log(years))", link=link), None
    options = {
        "subject": "id",
        "cluster": "site" if link == "cloglog" else None,
        "population": trial[["id", "arm", "site"]],
    }
    means = [
        gm.trial_means(fit, "arm", per=per, **options, **scenario) for scenario in ({}, JUMP, {"delta": {"active": 1}})
    ]
    return np.array([against_placebo(result)[["estimate", "p_value"]] for result in means])


@pytest.mark.parametrize("link", ["log", "cloglog"])
@settings(max_examples=6)
@given(notations)
def test_notation_moves_no_number_with_one_row_a_subject(link, notation):
    unit, per, shuffle, _, absent = notation
    assert_close(
        yearly_ratios(link, unit, per, shuffle, absent), yearly_ratios(link, 1, None, 0, False), rtol=2e-3, atol=1e-6
    )
