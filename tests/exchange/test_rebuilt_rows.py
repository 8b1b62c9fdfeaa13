"""The rows of models that were fitted in R, under other arms and exposures."""

from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import NUMBERS, assert_close, lme4_version, make_trial, rscript

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.model.model_rows import Change, Request, rebuild

TYPES = {
    "factor": "factor(a, labels = c('Placebo', 'Low', 'High'))",
    "ordered": "ordered(a)",
    "text": "c('b', 'A', 'c')[a + 1]",
    "number": "a * 5",
    "labelled": "haven::labelled(a + 1, c(Placebo = 1, Low = 2, High = 3))",
    "labelled text": "haven::labelled(c('p', 'l', 'h')[a + 1], c(Placebo = 'p', Low = 'l', High = 'h'))",
    "logical": "a > 0",
}
TERMS = ["arm * x", "factor(arm) + ns(x, 2):arm", "I((arm == arm[[1]]) * x) + arm", "arm + offset(log(days) / 2)"]
RANDOM = ["(1 | id)", "(arm | site)", "(x || site)", "(0 + dummy(factor(arm))[, 1] | site) + (1 | id)"]
# Fits that stop at once, because only the rows matter here.
QUICK = "glmerControl(calc.derivs = FALSE, optCtrl = list(maxfun = 2))"


def write_trial(folder):
    trial = make_trial(subjects=36).assign(a=lambda d: d["id"] % 3)
    trial.to_csv(folder / "trial.csv", index=False)
    return trial


def standardized(fit, arm="arm", **options):
    return gm.marginal_means(fit, arm, standardize=arm, **options).table[NUMBERS].to_numpy()


def test_each_row_under_its_own_arm_is_its_fitted_row(tmp_path):
    """And under another arm it is its twin there: the data hold every row once in each arm."""
    drawn = []

    @given(
        st.sampled_from(list(TYPES)),
        st.sampled_from(["treatment", "sum", "helmert", "SAS"]),
        st.sampled_from(TERMS),
        st.sampled_from(RANDOM),
    )
    def draw(kind, contrasts, terms, random):
        drawn.append((kind, contrasts, terms, random))

    draw()
    write_trial(tmp_path)
    script = """library(lme4); library(splines); one <- read.csv("trial.csv")[1:48, ]
    d <- rbind(one, one, one); a <- rep(0:2, each = 48); d$count <- rev(d$count) + a\n"""
    for k, (kind, contrasts, terms, random) in enumerate(drawn):
        script += f"""options(contrasts = c("contr.{contrasts}", "contr.poly")); d$arm <- {TYPES[kind]}
        saveRDS(d, "d{k}.rds"); saveRDS(glmer(count ~ {terms} + {random}, d, poisson, {QUICK}), "m{k}.rds")\n"""
    rscript(script, tmp_path)
    for k in range(len(drawn)):
        fitted = opened(gm.read_rds(tmp_path / f"m{k}.rds", data=gm.read_data(tmp_path / f"d{k}.rds")))
        model, requests = (
            fitted.model,
            [Request(np.arange(144), {"arm": Change(np.full(144, 48 * arm))}) for arm in range(3)],
        )
        for arm, rows in enumerate(rebuild(fitted, requests)):
            twin = 48 * arm + np.arange(144) % 48
            assert rows.known.all(), drawn[k]
            for ours, theirs in [
                (rows.X, model.X),
                (rows.offset, model.offset),
                *zip(rows.random, (term.values for term in model.terms), strict=True),
            ]:
                assert_close(ours, theirs[twin], atol=1e-9)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    write_trial(folder)
    rscript(
        f"""library(lme4); library(splines); d <- read.csv("trial.csv")
        keep <- function(name, model) saveRDS(model, paste0(name, ".rds"))
        keep("plain", glmer(count ~ arm + x + offset(log(days)) + (1 | id), d, poisson))
        keep("dollar", glmer(d$count ~ d$arm + d[["x"]] + offset(log(d$days)) + (1 | d$id), family = poisson))
        keep("do.call", do.call(glmer, list(count ~ arm + x + offset(log(days)) + (1 | id), d, poisson())))
        keep("values", do.call(glmer, list(count ~ arm + x + (1 | id), d, poisson(), offset = log(d$days))))
        keep("argument", glmer(count ~ a + (1 | id), d, poisson, offset = log(days) - 0.5 * a))
        keep("term", glmer(count ~ a + offset(log(days)) + (1 | id), d, poisson))
        keep("wrapped", glmer(cbind(events, trials - events) ~ factor(visit) + log(days) + (1 | id), d, binomial))
        d$x[5] <- NA
        keep("centred", glmer(count ~ I(days - mean(days)) + scale(x) + (1 | id), d, poisson))
        d$dose <- haven::labelled(d$a + 1, c(Placebo = 1, Low = 2, High = 3)); keep("table", d)
        keep("labelled", glmer(count ~ dose + (1 | id), d, poisson))
        keep("spline", glmer(count ~ ns(a, 2) + (1 | id), d, poisson))
        options(contrasts = c("contr.sum", "contr.poly"))
        keep("sums", glmer(count ~ arm + (arm | site), d, poisson))
        if (packageVersion("lme4") >= "2.0") {{
          keep("cs", glmer(count ~ arm + cs(x | id), d, poisson, {QUICK}))
          keep("ar1", glmer(count ~ arm + ar1(0 + factor(visit) | id), d, poisson, {QUICK}))
          for (scaled in c(TRUE, FALSE)) {{
            keep(scaled, glmer(count ~ arm + days + (1 | id), d, poisson, glmerControl(autoscale = scaled)))
          }}
        }}""",
        folder,
    )
    return folder


@pytest.mark.parametrize(("name", "arm"), [("labelled", "dose"), ("spline", "a"), ("sums", "arm")])
def test_with_no_other_covariate_standardizing_changes_nothing(saved, name, arm):
    fit = gm.read_rds(saved / f"{name}.rds", data=gm.read_data(saved / "table.rds"))
    assert_close(standardized(fit, arm), gm.marginal_means(fit, arm).table[NUMBERS])


def test_an_offset_argument_follows_the_arm_and_keeps_its_other_part(saved):
    trial = gm.read_data(saved / "trial.csv")
    argument, term = (gm.read_rds(saved / f"{name}.rds", data=trial) for name in ("argument", "term"))
    for per in (None, 30):
        assert_close(standardized(argument, "a", per=per), standardized(term, "a", per=per), rtol=1e-3)
    with pytest.raises(gm.DataError, match="Pass its columns in data="):
        standardized(gm.read_rds(saved / "argument.rds"), "a")


def test_models_fitted_without_a_plain_call(saved):
    expected = standardized(gm.read_rds(saved / "plain.rds"), per=30)
    for name in ("dollar", "do.call"):
        fit = gm.read_rds(saved / f"{name}.rds")
        assert_close(standardized(fit, per=30), expected)
        assert "[1] TRUE" in rscript(fit.r_code(saved / "trial.csv"), saved)
    assert len(gm.marginal_means(fit, "site").table) == 6  # do.call left the table in the model
    assert (
        len(gm.marginal_means(gm.read_rds(saved / "dollar.rds", data=gm.read_data(saved / "trial.csv")), "site").table)
        == 6
    )
    with pytest.raises(gm.DataError, match=r"Refit with offset\(log\(exposure\)\) in the formula"):
        standardized(gm.read_rds(saved / "values.rds"), per=30)


def test_every_evaluated_term_proves_the_order_of_the_rows(saved):
    trial = gm.read_data(saved / "trial.csv")
    assert gm.read_rds(saved / "wrapped.rds", data=trial).n_obs == 144
    for column in ("visit", "days", "events", "id"):
        with pytest.raises(gm.DataError, match=f"{column}.* differs"):
            gm.read_rds(saved / "wrapped.rds", data=trial.assign(**{column: trial[column].to_numpy()[::-1]}))
    complete = trial.drop(index=4)  # whose mean of days is not the one that R took
    assert gm.read_rds(saved / "centred.rds", data=complete).n_obs == 143
    with pytest.raises(gm.DataError, match="mean"):
        gm.read_rds(saved / "centred.rds", data=complete.assign(days=complete["days"].to_numpy()[::-1]))


def test_what_is_new_in_lme4_2(saved):
    trial, formula = gm.read_data(saved / "trial.csv"), "count ~ arm + days + (1 | id)"
    if lme4_version() < (2,):
        with (
            pytest.raises(gm.DataError, match="'autoscale', which glmerControl does not take")
            if lme4_version() < (1, 1, 38)
            else nullcontext()
        ):
            gm.glmer(formula, trial, family="poisson", control={"autoscale": True})
        return
    for kind in ("cs", "ar1"):
        with pytest.raises(gm.DataError, match=rf"structured random-effect covariance, {kind}\(\)"):
            gm.read_rds(saved / f"{kind}.rds")
    fits = [gm.read_rds(saved / f"{scaled}.rds") for scaled in ("TRUE", "FALSE")]
    own = [gm.glmer(formula, trial, family="poisson", control={"autoscale": scaled}) for scaled in (True, False)]
    for scaled, plain in (fits, own):
        assert (abs(scaled.beta - plain.beta) < 0.01 * plain.coefficients["std_error"]).all()
        assert_close(scaled.coefficients["std_error"], plain.coefficients["std_error"], rtol=0.01)
        assert_close(standardized(scaled), standardized(plain), rtol=1e-3)
