"""Fit.update gives the fit that glmer gives with the changed arguments, and the formula that R's update gives."""

import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import BINARY, COUNT, ROOT, assert_close, binomial, make_trial, no_warning, rscript

import pylme4gm as gm
from pylme4gm.data.formula import updated_formula
from pylme4gm.fit import opened

OLD = "y ~ arm * x + ns(visit, 2) + offset(log(days)) + (1 | id)"
CHANGES = [
    "~ . - arm:x", ". ~ . + z", "count ~ .", "log(.) ~ .", "~ . - (1 | id)", "~ . - (1 | id) + (x | id)",
    "~ . + (x || site)", "~ . - 1", "~ . - ns(visit,2)", "~ x + (1 | site/id)",
    "~ . - x:arm + `my dose`", "~ . - arm * x - ns(visit, 2)", "~ . + a %in% b + I(x > 0 | z > 0)",
]  # fmt: skip
IN_R = {
    "offset_argument": "glmer(count ~ arm + x + (1 | id), trial, poisson, offset = log(days), nAGQ = 5)",
    "weights": "glmer(events / trials ~ arm + x + (1 | id), trial, binomial('probit'), weights = trials)",
    "factors": "glmer(answer ~ period + gappy + x + (1 | id), trial, binomial, subset = id > 4)",
    "sum_contrasts": "glm(y ~ site + x, binomial, trial, contrasts = list(site = 'contr.sum'))",
    "glm_nb": "MASS::glm.nb(count ~ arm + x + offset(log(days)), trial)",
}


def gappy_trial():
    trial = make_trial()
    trial["answer"] = np.where(trial["y"] == 1, "better", "worse")
    trial["gappy"] = (trial["days"] / 10).mask(trial.index % 17 == 3)
    trial["period"] = trial["visit"]
    return trial


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    """A folder with each model of IN_R, the coefficients of R's update without x, and R's updated formulas."""
    folder = tmp_path_factory.mktemp("update")
    gappy_trial().to_csv(folder / "trial.csv", index=False)
    (folder / "changes.txt").write_text("\n".join(CHANGES) + "\n")
    lines = [
        "suppressMessages(library(lme4)); trial <- read.csv('trial.csv', stringsAsFactors = TRUE)",
        "trial$period <- factor(trial$period, 4:1)",
        f"writeLines(sapply(readLines('changes.txt'), function(new) deparse1(update({OLD}, new))), 'formulas.txt')",
    ]
    for name, call in IN_R.items():
        lines.append(f"model <- {call}; saveRDS(model, '{name}.rds'); saveRDS(update(model, ~ . - x), '{name}-x.rds')")
    rscript("\n".join(lines), folder)
    return folder


def assert_same_fit(fit, expected):
    for name in ("family", "link", "event", "nagq", "n_obs", "n_dropped", "n_parameters"):
        assert getattr(fit, name) == getattr(expected, name), name
    pd.testing.assert_frame_equal(fit.coefficients, expected.coefficients, rtol=1e-6, atol=1e-8)
    assert fit.fitted.index.equals(expected.fitted.index)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)


def reopened(fit, folder):
    fit.to_rds(folder / "fit.rds")
    return gm.read_rds(folder / "fit.rds")


def test_dot_formulas_are_rs(from_r):
    def terms(text):
        response, right = text.split(" ~ ")
        return response, sorted(term.strip("()") for term in right.replace(" - 1", " + 0").split(" + "))

    for change, expected in zip(CHANGES, (from_r / "formulas.txt").read_text().splitlines(), strict=True):
        assert terms(updated_formula(OLD, change).text) == terms(expected), change
    # R's update can leave a subtracted offset in, and say nothing.
    assert updated_formula(COUNT, "~ . - offset(log(days))").text == "count ~ arm + x + (1 | id)"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("answer ~ arm + x + (1 | id)", {"family": "binomial", "event": "better", "link": "cloglog"}),
        ("events / trials ~ arm + x + (1 | id)", {"family": "binomial", "weights": "trials", "nagq": 13}),
        ("cbind(events, trials - events) ~ x + (1 | id)", {"family": "binomial", "nagq": 1, "warm_start": False}),
        ("count ~ x + ns(gappy, 2) + offset(log(days)) + (1 | site/id)", {"family": "poisson"}),
        ("count ~ arm + x + (1 | id) + (1 | visit)", {"family": "poisson"}),
        ("y ~ visit + x + (visit | id)", {"family": "binomial", "nagq": 1}),
        ("count ~ arm + x + (1 | id)", {"size": 3.0}),
        ("count ~ arm + x + offset(log(days))", {}),
    ],
)
def test_what_is_not_changed_is_kept_also_by_a_reopened_fit(formula, options, tmp_path):
    fitter, trial = gm.glmer if "family" in options else gm.glmer_nb, gappy_trial()
    fit, expected = fitter(formula, trial, **options), fitter(formula.replace(" x + ", " "), trial, **options)
    for source in (fit, pickle.loads(pickle.dumps(fit)), reopened(fit, tmp_path)):
        assert_same_fit(source.update("~ . - x"), expected)


def test_an_automatic_node_count_is_chosen_again(binary_fit, tmp_path):
    wide = make_trial(sigma=4.0)
    expected = binomial(wide)
    assert expected.nagq > binary_fit.nagq
    for fit in (binary_fit, reopened(binary_fit, tmp_path)):
        assert_same_fit(fit.update(data=wide), expected)
    assert (
        binary_fit.update(nagq=binary_fit.nagq).update(data=pl.DataFrame(wide.to_dict("list"))).nagq == binary_fit.nagq
    )


def test_control_and_nodes_are_kept_through_a_model_with_no_random_term(trial):
    control = {"optimizer": "bobyqa"}
    fit = binomial(trial, "y ~ x + (1 | id)", nagq=3, control=control)
    control["optimizer"] = "changed later"
    with no_warning("."):
        plain = fit.update("~ . - (1 | id)")
    assert_same_fit(plain, binomial(trial, "y ~ x"))
    again = plain.update("~ . + (1 | id)")
    assert_same_fit(again, fit)
    assert opened(again).provenance.settings.control == {"optimizer": "bobyqa"}


def test_the_family_may_change(count_fit, trial):
    poisson = count_fit.update(family="poisson")
    assert_same_fit(poisson, gm.glmer(COUNT, trial, family="poisson"))
    assert_same_fit(poisson.update(family="negative_binomial"), count_fit)
    assert count_fit.update(size=2).update("~ . - x").size == 2
    assert_same_fit(count_fit.update(size=2).update(size=None), count_fit)
    assert count_fit.update(size=math.inf).update().loglik == pytest.approx(poisson.loglik)
    probit = binomial(gappy_trial(), "answer ~ x", event="better", link="probit")
    assert_same_fit(probit.update("count ~ .", family="poisson"), gm.glmer("count ~ x", trial, family="poisson"))
    assert_same_fit(probit.update("y ~ ."), binomial(trial, "y ~ x", link="probit").update(event=None))
    assert_close(probit.update(event="worse").beta, -probit.beta)


def test_dropped_rows_stay_with_the_fit_and_come_back_with_a_warning(tmp_path):
    trial = gappy_trial()
    fit = binomial(trial, BINARY + " + gappy")
    for source in (fit, reopened(fit, tmp_path)):
        with no_warning("updated fit uses"):
            assert len(opened(source.update("~ . - x")).provenance.unused) == fit.n_dropped == 14
        with pytest.warns(gm.FitWarning, match="uses 240 rows and the first used 226"):
            assert_same_fit(source.update("~ . - gappy"), binomial(trial))


@pytest.mark.parametrize("name", ["fit-format-1", "fit-format-1-slopes", "fit-format-2"])
def test_every_stored_format_updates_to_itself(name):
    fit = gm.read_rds(ROOT / "tests" / "stored" / f"{name}.rds")
    again = fit.update()
    assert (again.n_obs, again.n_dropped, again.event, again.nagq) == (fit.n_obs, fit.n_dropped, fit.event, fit.nagq)
    assert_close(again.beta, fit.beta, atol=2e-3)
    assert again.loglik == pytest.approx(fit.loglik, abs=0.005)


@pytest.mark.parametrize("name", IN_R)
def test_an_imported_model_updates_as_in_r(from_r, name):
    updated = gm.read_rds(from_r / f"{name}.rds", data=gappy_trial()).update("~ . - x")
    expected = gm.read_rds(from_r / f"{name}-x.rds")
    assert (updated.nagq, updated.event, updated.link) == (expected.nagq, expected.event, expected.link)
    assert updated.loglik == pytest.approx(expected.loglik, abs=0.005)
    assert_close(updated.fitted, expected.fitted, rtol=5e-3)
    assert any("other contrasts" in text for text in updated.messages) == (name == "sum_contrasts")
    assert name == "sum_contrasts" or list(updated.beta.index) == list(expected.beta.index)


def test_an_imported_model_keeps_its_factors_and_says_what_it_lacks(from_r):
    fit = gm.read_rds(from_r / "factors.rds")
    with pytest.warns(gm.FitWarning, match="13 rows .* were not saved"):
        assert fit.update("~ . - gappy").n_dropped == 13
    with pytest.warns(gm.FitWarning, match="subset = id > 4 is not applied"):
        assert list(fit.update(data=gappy_trial()).beta.index) == list(fit.beta.index)
    whole = gm.read_rds(from_r / "factors.rds", data=gappy_trial()).update("~ . - gappy")
    assert whole.n_obs == 224 and list(whole.beta.index) == list(fit.beta.index.drop("gappy"))
    with pytest.raises(gm.DataError, match="does not hold the column 'days'.*data="):
        gm.read_rds(from_r / "offset_argument.rds").update("~ . - x")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nAGQ": 3}, "no option 'nAGQ'.*Did you mean 'nagq'"),
        ({"nagq": 0}, "nagq=0"),
        ({"family": "binomail"}, "binomial"),
        ({"size": 2}, "size=2 does not apply to the binomial"),
        ({"family": "poisson", "event": 1}, "event=1 does not apply to the poisson"),
        ({"link": "log"}, "link='log' is not supported"),
        ({"formula": "~ . - age"}, r"takes out age.*arm, x, visit, \(1 \| id\)"),
        ({"formula": "~ . - (1 | site)"}, "takes out"),
        ({"formula": ". - x"}, "needs a '~'"),
        ({"formula": "~ .^2"}, "random term in an interaction"),
        ({"formula": "~ . + cumsum(x)"}, "cumsum"),
        ({"formula": "~ . + age"}, "'age', which is not a column"),
        ({"formula": 3}, "must be text"),
    ],
)
def test_bad_arguments_are_named(binary_fit, arguments, message):
    with pytest.raises((gm.DataError, gm.FormulaError), match=message):
        binary_fit.update(**arguments)
