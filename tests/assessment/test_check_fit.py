"""check_fit. benchmarks/model_checks.py measures its error rates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from support import assert_close, binomial, make_trial

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.likelihood.estimation.batched_modes import joint_modes
from pylme4gm.postfit.draw_order import default_draw_order
from pylme4gm.postfit.ordered_model import ordered_model

CHECKS = ["dispersion", "zeros", "serial_correlation", "random_effects"]
FIGURES = ["observed", "expected", "p_value"]
POISSON = "count ~ arm + x + (1 | id)"


def counts(fault=None, seed=0, subjects=100):
    trial, rng = make_trial(subjects=subjects, visits=5), np.random.default_rng([1, seed])  # not the trial's stream
    effects = rng.exponential(size=subjects) - 1 if fault == "random_effects" else rng.normal(size=subjects)
    eta = 1 + 0.3 * trial["x"] + 0.7 * effects[trial["id"] - 1]
    if fault == "dispersion":
        eta += rng.normal(0, 0.5, len(trial))
    if fault == "serial_correlation":
        eta += rng.normal(0, 0.7, (subjects, 5)).cumsum(axis=1).ravel()
    return trial.assign(count=rng.poisson(np.exp(eta)) * (rng.random(len(trial)) > 0.2 * (fault == "zeros")))


def checked(data, formula=POISSON, **options):
    return gm.check_fit(gm.glmer(formula, data, family="poisson"), **{"replicates": 200, "rng": 1, **options})


@pytest.fixture(scope="module")
def serial_checks():
    return checked(counts("serial_correlation"))


@pytest.mark.parametrize(
    "fault, advice",
    list(
        zip(
            CHECKS,
            ["glmer_nb", "zero-inflated", 'trial_means(estimator="sequential")', "skewed to the right"],
            strict=True,
        )
    ),
)
@pytest.mark.parametrize("terms", ["", "+ (0 + x | id)", "+ (1 | site)", "+ (1 | visit)"])
def test_each_check_finds_its_fault(fault, advice, terms):
    row = checked(counts(fault), f"{POISSON} {terms}").table.loc[fault]
    assert row["p_value"] < 0.05 and row["observed"] > row["expected"] and advice in row["advice"]


def test_p_values_are_uniform_under_the_model():
    tables = [checked(counts(seed=seed, subjects=30), replicates=100, rng=seed).table for seed in range(40)]
    for p_values in np.transpose([table["p_value"] for table in tables]):
        assert stats.kstest(p_values, "uniform").pvalue > 0.005
    assert all(((table["advice"] == "") == (table["p_value"] >= 0.05)).all() for table in tables)


def test_underdispersion_and_missing_zeros_are_found():
    trial = counts().assign(count=np.random.default_rng(0).binomial(4, 0.5, 500))
    table = checked(trial, "count ~ x").table
    assert "vary less" in table.loc["dispersion", "advice"] and "fewer zeros" in table.loc["zeros", "advice"]


def test_the_figures_are_those_of_the_residuals():
    trial = counts(subjects=400)
    fit = gm.glmer("count ~ x", trial, family="poisson")
    table, pearson = gm.check_fit(fit, replicates=200, rng=1).table, fit.residuals().to_numpy().reshape(-1, 5)
    assert_close(table.loc["dispersion", FIGURES[:2]], [np.mean(pearson**2), 1], rtol=0.03)
    assert_close(table.loc["zeros", FIGURES[:2]], [(trial["count"] == 0).sum(), np.exp(-fit.fitted).sum()], rtol=0.03)
    correlation = np.corrcoef(pearson[:, 1:].ravel(), pearson[:, :-1].ravel())[0, 1]
    assert_close(table.loc["serial_correlation", FIGURES[:2]], [correlation, 0], atol=0.01)
    assert "Add (1 | id)" in table.loc["serial_correlation", "advice"]
    assert table.loc["random_effects", "advice"] == "Not checked: the model has no random term."


@pytest.mark.parametrize("terms", ["(x | id)", "(1 | site/id)", "(x || id) + (1 | visit)"])
def test_the_batched_search_finds_the_modes_of_lme4(trial, terms):
    fit = opened(gm.glmer(f"count ~ arm + {terms}", trial, family="poisson"))
    model = ordered_model(fit, default_draw_order(fit), free_coefficients=False)
    starts = np.random.default_rng(0).normal(size=(model.design.q, 3))
    modes = joint_modes(model.design, model.rows, np.tile(model.y, 3), starts)
    assert (np.sum((modes - model.modes) ** 2, axis=0) < 0.1).all()


@pytest.mark.parametrize("terms", ["(x | id) + (1 | site)", "(1 | id) + (x | visit)"])
def test_a_second_factor_has_the_information_of_the_dense_model(trial, terms):
    fit = opened(gm.glmer(f"count ~ arm + {terms}", trial, family="poisson"))
    first, second = ordered_model(fit, default_draw_order(fit), free_coefficients=False).design.factors
    weights = np.random.default_rng(0).uniform(0.5, 5, (len(trial), 1))
    absorbed = second.absorbed_information(first, first.explained(first.marginal_information(weights)), weights)
    covariance = np.diag(1 / weights[:, 0]) + first.loadings @ first.loadings.T * (first.codes == first.codes[:, None])
    for level, information in enumerate(second.marginal_information(weights, absorbed)[:, 0]):
        Z = second.z * (second.codes == level)[:, None]
        assert_close(information, Z.T @ np.linalg.solve(covariance + Z @ second.root @ second.root.T @ Z.T, Z))


def test_a_check_that_does_not_apply_says_why(binary_fit):
    table = gm.check_fit(binary_fit).table
    assert list(table.index) == CHECKS and list(table.columns) == [*FIGURES, "advice"]
    assert table[FIGURES][:2].isna().all(axis=None) and table[FIGURES][2:].notna().all(axis=None)
    assert table["advice"][:2].str.contains("Not checked: a binary response").all()
    singular = checked(counts().assign(count=lambda rows: rows["visit"]), "count ~ (1 | id)")
    assert "variance above 0" in singular.table.loc["random_effects", "advice"]


def test_large_counts_with_no_zeros_pass_that_check():
    trial = counts().assign(count=np.random.default_rng(0).poisson(np.repeat(np.geomspace(1e4, 1e6, 100), 5)))
    table = checked(trial).table
    assert_close(table.loc["zeros", FIGURES], [0, 0, 1], atol=1e-6)
    assert_close(table.loc["dispersion", "expected"], 1, atol=0.05)


WEEKS = np.array(["", "Day -7", "Day -1", "Day 2", "Day 10", "Day 100"])
NAMES = np.array(["", "Start", "Early", "Middle", "Late", "End"])
NOTATIONS = [
    lambda rows: rows.assign(id=-rows["id"], x=rows["x"] * 1000, arm=rows["arm"].replace("drug", "active")),
    lambda rows: rows.assign(visit=WEEKS[rows["visit"]]),
    lambda rows: rows.assign(visit=pd.Categorical(NAMES[rows["visit"]], NAMES[1:], ordered=True)),
    lambda rows: rows.assign(AVISIT=NAMES[rows["visit"]], AVISITN=rows["visit"]).drop(columns="visit"),
    lambda rows: rows.assign(date=pd.to_datetime(rows["visit"], unit="D")).drop(columns=["visit", "days"]),
]


@given(st.sampled_from(NOTATIONS), st.integers(0, 1))
def test_notation_and_the_order_of_rows_move_nothing(serial_checks, notation, seed):
    changed = checked(notation(counts("serial_correlation")).sample(frac=1, random_state=seed))
    assert_close(changed.table[FIGURES], serial_checks.table[FIGURES], rtol=1e-3)


@pytest.mark.parametrize(
    "change, reason",
    [
        (lambda rows: rows.drop(columns="visit"), "no column is named as a time"),
        (lambda rows: rows.assign(visit=NAMES[rows["visit"]]), "the labels of 'visit' have no order"),
        (lambda rows: rows.assign(visit=rows["visit"] // 2), "'visit' has the same value twice"),
        (lambda rows: rows[rows["visit"] < 3], "no subject has three rows"),
    ],
)
def test_the_time_is_not_guessed(change, reason):
    row = checked(change(counts().drop(columns="days"))).table.loc["serial_correlation"]
    assert np.isnan(row["p_value"]) and reason in row["advice"]


def test_the_time_column_is_named_and_can_be_chosen(serial_checks):
    assert serial_checks.notes == ("For serial correlation, rows are in the order of 'visit' within 'id'.",)
    trial = counts("serial_correlation")
    by_age = checked(trial.rename(columns={"visit": "age"}), time="age")
    assert_close(by_age.table[FIGURES], serial_checks.table[FIGURES])
    assert "'period' would give another order" in checked(trial.assign(period=trial["visit"] * 2 % 5)).notes[0]
    assert (
        "as one series" in checked(pd.DataFrame({"count": trial["count"], "week": trial.index}), "count ~ 1").notes[0]
    )


def test_a_reopened_fit_has_the_same_checks(count_fit, tmp_path):
    count_fit.to_rds(tmp_path / "fit.rds")
    tables = [gm.check_fit(fit, rng=1).table[FIGURES] for fit in (count_fit, gm.read_rds(tmp_path / "fit.rds"))]
    assert tables[0].notna().all(axis=None)
    assert_close(*tables, rtol=1e-3)


def test_separation_and_many_coefficients_are_checked(trial):
    trial.loc[trial["arm"] == "drug", "events"] = 0
    fit = binomial(trial, "cbind(events, trials - events) ~ factor(id) + x")
    assert gm.check_fit(fit, replicates=100, rng=1).table[FIGURES][:3].notna().all(axis=None)


def test_bad_arguments_are_named(binary_fit):
    for options, message in [
        ({"replicates": 5}, "replicates=5"),
        ({"time": "visits"}, "time.*'visits'"),
        ({"time": "arm"}, "time='arm' gives no order"),
    ]:
        with pytest.raises(gm.DataError, match=message):
            gm.check_fit(binary_fit, **options)
    with pytest.warns(gm.FitWarning, match="too few"):
        gm.check_fit(binary_fit, replicates=20)


def test_it_shows_as_a_table_and_as_a_plot(serial_checks, binary_fit):
    for shown in (repr(serial_checks), serial_checks._repr_html_()):
        assert all(words in shown for words in [*CHECKS, "p_value", "sequential", "order of"])
    ax = gm.plot(gm.check_fit(binary_fit, rng=1), ax=Figure().subplots())
    assert len(ax.lines) == 2 and sum("Not checked" in text.get_text() for text in ax.texts) == 2
