"""Models that go wrong."""

import dataclasses

import numpy as np
import pytest
from support import BINARY, COUNT, assert_close, binomial, make_trial, numbers, rscript

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.model.diagnosis import diagnose
from pylme4gm.model.inference.covariances import coefficient_covariance, parameter_covariance


@pytest.mark.parametrize(
    ("formula", "column", "value", "message"),
    [
        (COUNT, "count", -1, "'count' cannot be negative: -1 in the row with index 5"),
        (COUNT, "count", 1.5, "whole number: 1.5 in the row with index 5"),
        (COUNT, "days", 0, r"offset\(log\(days\)\) is -Inf in the row with index 5. An exposure"),
        (COUNT, "days", -3, "is NaN in the row with index 5"),
        (COUNT, "x", np.inf, "'x' is infinite in the row with index 5"),
        (BINARY, "y", 2, "must be 0 or 1: 2 in the row with index 5"),
        ("cbind(events, trials - events) ~ arm + (1 | id)", "events", 50, "exceed the trials"),
        ("y ~ cut(x, c(-9, 0, 9)) + (1 | id)", "x", 50, "is NA in the row with index 5"),
    ],
)
def test_a_bad_value_is_named(trial, formula, column, value, message):
    trial[column] = trial[column].astype(float).mask(trial.index == 5, value)
    with pytest.raises(gm.DataError, match=message):
        gm.glmer(formula, trial, family="poisson" if formula == COUNT else "binomial")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": 0}, "constant"),
        ({"y": 1}, "constant"),
        ({"y": "yes"}, "constant"),
        ({"id": 7}, "only one subject"),
        ({"arm": "drug"}, "arm has a factor with a single level"),
        ({"x": np.nan}, r"No row has every.*x: 240"),
    ],
)
def test_degenerate_data(trial, change, message):
    with pytest.raises(gm.DataError, match=message):
        binomial(trial.assign(**change))


def test_a_proportion_must_come_from_whole_counts(trial):
    with pytest.raises(gm.DataError, match="times its weights must be a whole number"):
        binomial(trial.assign(y=0.37), weights="trials")


@pytest.mark.parametrize("options", [{}, {"nagq": 1, "warm_start": False}])
@pytest.mark.parametrize("method", ["exact", "paper"])
@pytest.mark.parametrize(("formula", "family"), [(BINARY, "binomial"), (COUNT, "poisson")])
def test_an_arm_with_no_events_gets_no_interval(trial, formula, family, method, options):
    trial.loc[trial["arm"] == "drug", ["y", "count"]] = 0
    with pytest.warns(gm.FitWarning) as caught:
        fit = gm.glmer(formula, trial, family=family, **options)
    assert any("Separation: 120 rows" in str(w.message) and "'armdrug'" in str(w.message) for w in caught)
    alone = gm.glmer(formula.replace("arm + ", ""), trial[trial["arm"] == "control"], family=family, **options)
    for means in (gm.marginal_means, gm.conditional_means):
        with pytest.warns(gm.FitWarning, match="Separation: the mean of 'drug'"):
            found = means(fit, "arm", method=method, interval="direct")
        assert found.table.loc[1, ["std_error", "conf_low", "conf_high"]].isna().all()
        assert found.table.loc[1, "estimate"] < 1e-4
        expected = means(alone, "arm", method=method).table
        assert_close(
            found.table.loc[0, ["estimate", "std_error"]],
            expected.loc[0, ["estimate", "std_error"]],
            rtol=0.05,
        )
        assert gm.contrast(found, "arm").table["p_value"].isna().all()


def test_separation_by_a_covariate(trial):
    fit = binomial(trial.assign(y=(trial["x"] > 0.005).astype(int)))
    assert any(message.startswith("Separation") for message in fit.messages)
    assert gm.marginal_means(fit, "arm").table["conf_low"].isna().all()


@pytest.mark.parametrize("value", [-1e3, -1e5])
def test_an_outlying_covariate_is_not_separation(trial, value):
    trial.loc[3, ["x", "count"]] = [value, 0]
    fit = gm.glmer_nb(COUNT, trial)
    assert not fit.messages
    assert_close(fit.beta, gm.glmer_nb(COUNT, trial.drop(index=3)).beta, rtol=1e-4)


def test_a_group_with_no_events_that_the_model_smooths_over(trial):
    trial.loc[(trial["arm"] == "drug") & (trial["visit"] == 4), "y"] = 0
    with pytest.warns(gm.FitWarning, match="no events, or only events, in 'drug / 4'"):
        table = gm.group_means(binomial(trial), ["arm", "visit"])
    assert table.query("estimand == 'observed'")["conf_high"].isna().tolist() == [False] * 7 + [True]


@pytest.mark.parametrize("options", [{}, {"nagq": 1, "warm_start": False}])
def test_a_dropped_column_is_named(trial, options):
    with pytest.warns(gm.FitWarning, match="dropped 'twice'"):
        fit = binomial(trial.assign(twice=2 * trial["x"]), "y ~ arm + x + twice + visit + (1 | id)", **options)
    assert_close(numbers(fit), numbers(binomial(trial, **options)))


def test_a_fit_that_stopped_early(trial):
    with pytest.warns(gm.FitWarning) as caught:
        fit = binomial(trial, nagq=1, warm_start=False, control={"optCtrl": {"maxfun": 3}, "nAGQ0initStep": False})
    assert not fit.converged
    assert {str(w.message) for w in caught} == set(fit.messages)
    assert any(message.startswith("R: ") for message in fit.messages)
    with pytest.warns(gm.FitWarning, match="did not converge"):
        gm.marginal_means(fit, "arm")


def test_a_response_that_never_varies_within_a_subject(trial):
    fit = binomial(trial.assign(y=(trial["id"] % 3 == 0).astype(int)))
    assert not fit.converged


def test_a_collapsed_hessian_is_reported_and_not_used(trial):
    sound = opened(binomial(trial, nagq=1, warm_start=False))
    hessian = sound.estimates.hessian + np.diag(np.full(5, 3e4))  # as noise in the deviance does
    broken = dataclasses.replace(sound, estimates=dataclasses.replace(sound.estimates, hessian=hessian))
    assert any("has collapsed" in message for message in diagnose(broken)[1])
    assert coefficient_covariance(sound) is parameter_covariance(sound, "lme4")
    assert_close(coefficient_covariance(broken).matrix, coefficient_covariance(sound, "observed").matrix, rtol=1e-12)
    assert "too narrow" in parameter_covariance(broken, "lme4").warnings[0]


@pytest.mark.parametrize("random", ["(1 | id)", "(1 | id) + (1 | site)", "(x | id)"])
@pytest.mark.parametrize(("shift", "scale"), [(20_000, 3_650), (2020, 1), (0, 1e-7)])
def test_badly_scaled_covariates(shift, scale, random):
    trial, formula = make_trial(), f"count ~ arm * x + {random}"
    expected = gm.glmer_nb(formula, trial)
    fit = gm.glmer_nb(formula, trial.assign(x=shift + scale * trial["x"]))
    assert fit.converged and fit.messages == expected.messages
    for method in ("exact", "paper"):
        assert_close(numbers(fit, method=method), numbers(expected, method=method), rtol=1e-4)


def test_a_singular_fit_is_reassured_only_if_nothing_else_is_wrong(trial):
    trial["y"] = trial["visit"] % 2
    assert binomial(trial, "y ~ arm + x + (1 | id)").messages == (
        "Singular fit: sigma is estimated as 0. The means and their intervals remain valid.",
    )
    separated = binomial(trial.assign(y=trial["y"] * (trial["arm"] == "drug")), "y ~ arm + (1 | id)")
    for fit in (separated, binomial(trial, "y ~ arm + x + (1 | site)")):
        assert fit.singular and "Singular fit: sigma is estimated as 0." in fit.messages


def test_an_imported_fit_that_stuck_at_zero_is_not_reassured(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    rscript(
        """library(lme4); trial <- read.csv("trial.csv")
        stay <- function(fn, par, lower, upper, control) list(par = par, fval = fn(par), conv = 0)
        control <- glmerControl(optimizer = stay, nAGQ0initStep = FALSE)
        beta <- coef(glm(count ~ arm, poisson, trial))
        saveRDS(glmer(count ~ arm + (1 | id), trial, poisson, control, list(theta = 0, fixef = beta)), "one.rds")
        saveRDS(glmer(count ~ arm + (1 | id) + (1 | visit), trial, poisson, control,
                      list(theta = c(0, 0), fixef = beta)), "crossed.rds")""",
        tmp_path,
    )
    for name in ("one", "crossed"):
        fit = gm.read_rds(tmp_path / f"{name}.rds")
        assert fit.singular and not fit.converged and "remain valid" not in " ".join(fit.messages)
