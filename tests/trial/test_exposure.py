"""`per`, `planned` and its default."""

import numpy as np
import pandas as pd
import pytest
from support import NUMBERS, assert_close, no_warning
from trials import JUMP, against_placebo, exacerbation_trial, rates, visit_trial, without_responses

import pylme4gm as gm

YEARLY = "y ~ arm + offset(log(years))"


@pytest.fixture(scope="module")
def yearly_fit():
    return gm.glmer_nb(YEARLY, exacerbation_trial())


@pytest.fixture(scope="module")
def small_fit():
    return gm.glmer_nb(YEARLY, exacerbation_trial().head(600).assign(plan=1.0, in_days=365, word="a", none=0))


@pytest.fixture(scope="module")
def monthly_fit():
    return rates(visit_trial().query("not left"))


@pytest.mark.parametrize("options", [{}, {"per": 1}, {"per": 365}])
def test_equal_rates_stay_equal_when_one_arm_stops_after_events(yearly_fit, options):
    with no_warning("."):
        means = gm.trial_means(yearly_fit, "arm", **options)
    ratio = against_placebo(means).iloc[0]
    assert ratio["conf_low"] < 1 < ratio["conf_high"]
    assert (abs(means.table["estimate"] - 2 * options.get("per", 1)) < 2.5 * means.table["std_error"]).all()
    assert "The planned exposure (years) is 1, the upper quartile of those seen." in means.notes


def test_per_only_rescales(monthly_fit):
    daily, yearly = (gm.trial_means(monthly_fit, "arm", visit="visit", per=per, **JUMP).table for per in (1, 365))
    assert_close(365 * daily[["observed", *NUMBERS]], yearly[["observed", *NUMBERS]])


def test_without_per_a_mean_is_per_the_upper_quartile_at_its_visit(monthly_fit):
    quartiles = visit_trial().query("not left").groupby("visit")["days"].quantile(0.75)
    means, daily = (gm.trial_means(monthly_fit, "arm", visit="visit", per=per) for per in (None, 1))
    assert_close(means.table["estimate"], daily.table["estimate"] * np.tile(quartiles, 2))
    assert means.per is None and means.title.startswith("Trial rates per planned exposure, missing at random")
    assert f"{quartiles[3]:.6g} at visit 3" in means.notes[0]
    told = gm.trial_means(monthly_fit, "arm", visit="visit", planned=28)
    assert told.per == 28 and "per planned exposure of 28" in told.title


def test_a_scenario_reaches_the_follow_up_that_was_not_seen():
    trial = exacerbation_trial().replace({"arm": {"placebo": "active", "active": "placebo"}})
    fit = gm.glmer_nb(YEARLY, trial.assign(y=trial["y"] * np.where(trial["arm"] == "placebo", 2, 1)))
    with pytest.warns(gm.FitWarning, match="planned= was not given.*counts as having left"):
        assumed = against_placebo(gm.trial_means(fit, "arm", per=1, **JUMP))
    with no_warning("."):
        told = against_placebo(gm.trial_means(fit, "arm", per=1, planned=1, **JUMP))
    assert_close(assumed[NUMBERS], told[NUMBERS])
    assert told["estimate"][0] > 1.2 * against_placebo(gm.trial_means(fit, "arm"))["estimate"][0]


def test_a_default_that_decides_nothing_is_no_warning():
    fit = rates(without_responses(visit_trial(subjects=40)).assign(days=28))
    with no_warning("planned"):
        assert gm.trial_means(fit, "arm", visit="visit", delta={"active": 1}).per == 28


@pytest.mark.parametrize(
    ("planned", "quoted"), [(365, "365"), (0.05, "0.05"), (0.5, "0.5"), ("in_days", r"'in_days' \(median 365\)")]
)
def test_planned_in_another_unit_is_named(small_fit, planned, quoted):
    with pytest.warns(gm.FitWarning, match=f"planned={quoted} is far from most values of years, whose median is 1"):
        gm.trial_means(small_fit, "arm", per=1, planned=planned)


def test_a_constant_column_is_that_number(small_fit):
    column, number = (gm.trial_means(small_fit, "arm", planned=planned, **JUMP) for planned in ("plan", 1))
    pd.testing.assert_frame_equal(column.table, number.table)


def test_completers_whose_plan_is_their_own_exposure_have_not_left():
    trial = visit_trial(subjects=40)
    with pytest.warns(gm.FitWarning, match="has no effect, because no row is open"):
        means = gm.trial_means(
            rates(trial, "count ~ arm + offset(log(days))"), "arm", subject="id", planned="days", per=1, **JUMP
        )
    totals = trial.groupby("arm")[["count", "days"]].sum()
    assert_close(means.table["estimate"], totals["count"] / totals["days"])


def test_the_plan_may_come_from_the_population():
    trial = visit_trial(subjects=40).assign(plan=lambda rows: 28 + rows["id"] % 3).query("not left")
    population = trial[["id", "plan"]].drop_duplicates()
    lent = gm.trial_means(
        rates(trial.drop(columns="plan")), "arm", visit="visit", planned="plan", population=population
    )
    pd.testing.assert_frame_equal(lent.table, gm.trial_means(rates(trial), "arm", visit="visit", planned="plan").table)


@pytest.mark.parametrize(
    ("planned", "message"),
    [
        ("word", "planned= needs numbers in 'word', which is 'a'"),
        ("none", "is 0 for the row"),
        ("plam", "'plan'"),
        (0, "above 0"),
    ],
)
def test_a_bad_plan_is_named(small_fit, planned, message):
    with pytest.raises((gm.DataError, gm.FormulaError), match=message):
        gm.trial_means(small_fit, "arm", planned=planned)


def test_an_offset_that_is_no_exposure_is_named():
    trial = exacerbation_trial(subjects=200).assign(shift=lambda rows: np.log(rows["years"]))
    with pytest.warns(gm.FitWarning, match=r"over each row's own offset.*offset\(log\(exposure\)\)"):
        gm.trial_means(gm.glmer_nb("y ~ arm + offset(shift)", trial), "arm")


def test_an_exposure_in_another_term_is_set_there_too():
    fit = rates(visit_trial(subjects=40), "count ~ arm + days + offset(log(days))")
    with pytest.warns(gm.FitWarning, match="not completed, because 'days' is in another term"):
        means = gm.trial_means(fit, "arm", subject="id", planned=28, per=56)
    assert_close(means.table["estimate"], 2 * gm.marginal_means(fit, "arm", per=28).table["estimate"], rtol=1e-5)


def test_a_risk_is_completed_for_those_who_left_with_no_event():
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"arm": ["active", "placebo"] * 200, "years": np.minimum(1, rng.uniform(0.1, 2, 400))})
    trial["y"] = rng.binomial(1, -np.expm1(-trial["years"] * np.where(trial["arm"] == "active", 0.5, 1.5)))
    fit = gm.glmer(YEARLY, trial, family="binomial", link="cloglog")
    hazards = np.exp(fit.beta.cumsum()).to_numpy()
    for options, hazard in (({}, np.tile(hazards, 200)), ({"per": 1, **JUMP}, hazards[1])):
        completed = trial["y"] + (1 - trial["y"]) * -np.expm1(-hazard * (1 - trial["years"]))
        assert_close(gm.trial_means(fit, "arm", **options).table["estimate"], completed.groupby(trial["arm"]).mean())
    with pytest.raises(gm.DataError, match="A risk is by one exposure"):
        gm.trial_means(fit, "arm", per=1, planned=2)


def test_per_moves_no_comparison_between_visits(monthly_fit):
    planned, daily = (gm.trial_means(monthly_fit, "arm", visit="visit", per=per) for per in (None, 1))
    for compare in (
        lambda means: gm.contrast(means, "visit", measure="ratio").table[[*NUMBERS, "p_value"]],
        lambda means: gm.joint_test(means, "visit")["p_value"],
        lambda means: gm.joint_test(means, "arm", interaction=True)["p_value"],
    ):
        assert_close(compare(planned), compare(daily))


def test_a_plan_that_completers_just_miss_is_named(small_fit):
    with pytest.warns(gm.FitWarning, match="Nearly every row falls short.*The median seen is 1"):
        gm.trial_means(small_fit, "arm", planned=365.25 / 365, **JUMP)


def test_a_comparison_of_visits_is_no_other_analysis(monthly_fit, tmp_path):
    means = gm.trial_means(monthly_fit, "arm", visit="visit")
    gm.write_report(tmp_path / "rates.html", gm.contrast(means, "arm"), gm.contrast(means, "visit"))
    assert "Sensitivity" not in (tmp_path / "rates.html").read_text()
