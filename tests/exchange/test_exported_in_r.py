"""What R's own functions do with an exported fit, in a session that has lme4 alone."""

import numpy as np
import pytest
from support import ROOT, assert_close, make_trial, numbers, rscript

import pylme4gm as gm

COUNT = "count ~ arm + x + offset(log(days))"
POISSON, BINOMIAL = {"family": "poisson"}, {"family": "binomial"}
KINDS = {
    "binary": ("y ~ arm + x + (1 | id)", BINOMIAL),
    "poisson": (f"{COUNT} + (1 | id)", POISSON),
    "grouped": ("I(events / trials) ~ arm + x + (1 | id)", {**BINOMIAL, "weights": "trials", "link": "probit"}),
    "laplace": ("cbind(events, trials - events) ~ arm + x + (1 | id)", {**BINOMIAL, "nagq": 1}),
    "crossed": (f"{COUNT} + (1 | id) + (1 | visit)", POISSON),
    "size": (f"{COUNT} + (1 | id)", {}),
    "limit": ("steady ~ arm + x + (1 | id)", {}),
    "slopes": (f"{COUNT} + (x | id)", POISSON),
    "sites": (f"{COUNT} + (1 | site/id)", POISSON),
    "glm": ("y ~ arm + x", BINOMIAL),
    "glm_size": (COUNT, {}),
    "glm_given": (COUNT, {"size": 1}),
}
AS_IN_LME4 = ["binary", "poisson", "grouped", "laplace", "crossed"]
PROFILED = ["poisson", "laplace"]
BEYOND_LME4 = ["slopes", "sites"]
SAME_TEST = 0.01  # on a deviance: lme4's optimiser, and node counts that differ between two fits


def exported_trial():
    """`steady` is underdispersed given x, and overdispersed without it."""
    trial = make_trial(subjects=36)
    return trial.assign(steady=np.rint(np.exp(1 + trial["x"] + trial["id"] % 5 / 4)))


def fit_kind(kind, without_x=False, **changes):
    formula, options = KINDS[kind]
    fitter = gm.glmer if "family" in options else gm.glmer_nb
    return fitter(formula.replace(" + x", "") if without_x else formula, exported_trial(), **options | changes)


def awkward_fit(terms="+ base"):
    """A covariate that is large and far from 0, on which lme4's own optimisers stop short."""
    trial = exported_trial().eval("base = 2000 + 400 * x")
    return gm.glmer(f"y ~ arm * factor(visit) {terms} + (1 | id)", trial, nagq=7, **BINOMIAL)


SCRIPT = """suppressMessages(library(lme4))
mine <- read.csv("trial.csv")
trial <- mine[1:100, ]
say <- function(name, value) {
  cat(kind, name, tryCatch(sprintf("%.10g", base::unlist(suppressMessages(value))), error = conditionMessage), "\\n")
}
ratio <- function(table) tail(table$Chisq, 1)
exported <- function(kind) readRDS(paste0(kind, ".rds"))
for (kind in kinds) {
  model <- exported(kind)
  say("loglik", logLik(model))
  say("errors", coef(summary(model))[, 2])
  say("wald", if (isS4(model)) confint(model, "armdrug", method = "Wald"))
  say("drop1", drop1(model, "x", test = "Chisq")["x", "LRT"])
  if (!isS4(model)) {
    say("update", c(logLik(update(model, . ~ . - x)), nobs(update(model, data = trial))))
    next
  }
  if (!kind %in% as_in_lme4) {
    say("refit", refit(model))
    say("profile", confint(model, "armdrug"))
    say("boot", bootMer(model, fixef, 2))
    next
  }
  call <- getCall(model)
  call[[1]] <- quote(glmer)
  call$data <- quote(mine)
  own <- eval(call)
  smaller <- update(own, . ~ . - x)
  say("anova", c(ratio(anova(model, smaller)), ratio(anova(smaller, model, test = "Chisq")),
                 ratio(anova(model, update(model, . ~ . - x))), ratio(anova(smaller, refit(model))),
                 diff(AIC(model, smaller)$AIC) + 2, diff(BIC(model, smaller)$BIC) + log(nobs(own))))
  say("update", c(logLik(update(model, . ~ . - x)), nobs(update(model, data = trial))))
  say("profile", if (kind %in% profiled) lapply(list(model, own), confint, "armdrug"))
  say("boot", lapply(list(model, own), function(fit) bootMer(fit, fixef, 2, seed = 1)$t))
}
for (kind in c("slopes", "sites")) {
  model <- exported(kind)
  laplace <- update(model, nAGQ = 1)
  say("update", update(model, . ~ . - x))
  say("first", anova(model, laplace))
  say("later", anova(laplace, model))
  say("aic", AIC(laplace, model))
  say("remedy", drop1(laplace, "x", test = "Chisq")["x", "LRT"])
  say("exports", ratio(anova(exported("poisson"), model)))
}
kind <- "other"
model <- exported("poisson")
say("families", anova(model, exported("size"))[2, c("Chisq", "Df")])
say("limit", drop1(exported("limit"), "x")["x", "npar"])
say("laplace", anova(glmer(y ~ arm + (1 | id), mine, binomial), exported("binary")))
say("response", anova(model, glmer(events ~ arm + (1 | id), mine, poisson, nAGQ = 5)))
say("term", update(model, . ~ . + (1 | site)))
say("stale", drop1(refit(model, mine$events)))
say("glm_first", anova(exported("glm"), exported("binary")))
say("glm_later", ratio(anova(exported("laplace"), update(exported("glm"), cbind(events, trials - events) ~ .))))
say("stored", drop1(exported("stored")))
awkward <- exported("awkward")
say("maximum", c(logLik(update(awkward)), drop1(awkward, "base", test = "Chisq")["base", "LRT"]))
flipped <- transform(environment(formula(awkward))$pylme4gm_data, y = replace(y, 1:30, 1 - y[1:30]))
say("refit", lapply(list(refit(awkward, flipped$y), update(awkward, data = flipped)), logLik))
say("control", update(model, control = glmerControl("Nelder_Mead"))@optinfo$optimizer == "Nelder_Mead")
watched <- getCall(model)[[1]][[2]]$watched_methods
has_argument <- function(package, name) {
  watched[[package]][[name]] %in% names(formals(get(name, asNamespace(package), inherits = FALSE)))
}
say("watched", Map(has_argument, rep(names(watched), lengths(watched)), unlist(lapply(watched, names))))
say("locals", c("est.disp" %in% all.names(body(summary.glm)), "test" %in% names(formals(stats:::drop1.glm)),
                "npar.merMod" %in% all.names(body(lme4:::logLik.merMod)), "family" %in% names(glmResp$fields()),
                "optwrap" %in% all.names(body(lme4:::refit.merMod))))
saveRDS(update(exported("size"), . ~ . - x), "updated.rds")
"""


@pytest.fixture(scope="module")
def fits():
    return {kind: fit_kind(kind) for kind in KINDS}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("exported")


@pytest.fixture(scope="module")
def answers(fits, folder):
    """What R printed, or the message with which it stopped, by the kind of fit and the question."""
    exported_trial().to_csv(folder / "trial.csv", index=False)
    for kind, fit in fits.items():
        fit.to_rds(folder / f"{kind}.rds")
    gm.read_rds(ROOT / "tests/stored/fit-format-2.rds").to_rds(folder / "stored.rds")
    awkward_fit().to_rds(folder / "awkward.rds")
    lists = f"kinds <- c{tuple(KINDS)}\nas_in_lme4 <- c{tuple(AS_IN_LME4)}\nprofiled <- c{tuple(PROFILED)}\n"
    lines = (line.split(" ", 2) for line in rscript(lists + SCRIPT, folder).splitlines())
    return {(kind, question): answer for kind, question, answer in lines}


def figures(answer):
    return np.array(answer.split(), dtype=float)


def assert_declined(answer, remedy):
    assert answer.startswith("pylme4gm: ") and remedy in answer, answer


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_and_standard_errors_are_the_fit_s(fits, answers, kind):
    assert_close(figures(answers[kind, "loglik"]), fits[kind].loglik, rtol=0, atol=1e-3)
    if kind != "glm_size":  # glm.nb takes the size as known
        covariance = "lme4" if kind == "glm_given" else None
        assert_close(figures(answers[kind, "errors"]), fits[kind].coefficient_table(covariance)["std_error"], rtol=1e-3)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in BEYOND_LME4])
def test_likelihood_ratios_are_those_of_two_fits(fits, answers, kind):
    smaller = fit_kind(kind, without_x=True, **({} if kind.startswith("glm") else {"nagq": fits[kind].nagq}))
    for question in ("drop1", "anova")[: 1 + (kind in AS_IN_LME4)]:
        assert_close(figures(answers[kind, question]), 2 * (fits[kind].loglik - smaller.loglik), 0, SAME_TEST)
    if kind not in ("size", "limit"):
        assert_close(figures(answers[kind, "update"]), [smaller.loglik, 100], 0, SAME_TEST)


@pytest.mark.parametrize("kind", AS_IN_LME4)
def test_the_profile_and_bootstrap_are_those_of_glmer_s_own_fit(answers, kind):
    for question in ("boot", "profile")[: 1 + (kind in PROFILED)]:
        assert_close(*figures(answers[kind, question]).reshape(2, -1), rtol=0, atol=2e-3)


@pytest.mark.parametrize("kind", BEYOND_LME4)
def test_quadrature_that_lme4_lacks_is_never_set_beside_laplace(fits, answers, kind):
    for question in ("drop1", "update", "refit", "profile", "boot", "first", "later", "aic"):
        assert_declined(answers[kind, question], "update(model, nAGQ = 1)")
    larger, smaller = (fit_kind(kind, without_x, nagq=1).loglik for without_x in (False, True))
    assert_close(figures(answers[kind, "remedy"]), 2 * (larger - smaller), 0, SAME_TEST)
    assert_close(figures(answers[kind, "exports"]), 2 * (fits[kind].loglik - fits["poisson"].loglik), 0, SAME_TEST)


@pytest.mark.parametrize("kind", ["size", "limit"])
def test_an_estimated_size_is_not_taken_as_known(fits, answers, kind):
    for question in ("refit", "profile", "boot"):
        assert_declined(answers[kind, question], 'method = "Wald"')
    assert_close(figures(answers[kind, "wald"]).mean(), fits[kind].beta["armdrug"])


def test_the_size_counts_as_a_parameter(fits, answers):
    statistic = 2 * (fits["size"].loglik - fits["poisson"].loglik)
    assert_close(figures(answers["other", "families"]), [statistic, 1], 0, SAME_TEST)
    assert np.isinf(fits["limit"].size) and np.isfinite(fit_kind("limit", without_x=True).size)
    assert figures(answers["other", "limit"]) == 1


@pytest.mark.parametrize(
    ("question", "remedy"),
    [
        ("laplace", "in glmer()"),
        ("response", "same rows"),
        ("term", "nAGQ = 1"),
        ("stale", "data = "),
        ("glm_first", "mixed model first"),
        ("stored", "nAGQ = 1"),
    ],
)
def test_what_does_not_compare_is_declined(answers, question, remedy):
    assert_declined(answers["other", question], remedy)


def test_a_refit_reaches_the_maximum_unless_given_a_control(answers):
    larger, smaller = awkward_fit().loglik, awkward_fit("").loglik
    assert_close(figures(answers["other", "maximum"]), [larger, 2 * (larger - smaller)], rtol=0, atol=1e-4)
    assert_close(*figures(answers["other", "refit"]), rtol=0, atol=1e-4)
    assert figures(answers["other", "control"]) == 1


@pytest.mark.parametrize(("question", "count"), [("watched", 10), ("locals", 5)])
def test_the_private_names_that_the_guards_need_exist(answers, question, count):
    """A guard knows its method by name, so a renamed method would go unguarded without a word."""
    assert answers["other", question].split() == ["1"] * count


def test_a_random_term_is_tested_against_a_glm(fits, answers):
    plain = gm.glmer("cbind(events, trials - events) ~ arm + x", exported_trial(), **BINOMIAL)
    assert_close(figures(answers["other", "glm_later"]), 2 * (fits["laplace"].loglik - plain.loglik), 0, SAME_TEST)


def test_a_model_updated_in_r_comes_back(answers, folder):
    back = gm.read_rds(folder / "updated.rds")
    expected = fit_kind("size", without_x=True)
    assert back.aic == pytest.approx(expected.aic, abs=SAME_TEST)
    assert_close(numbers(back, per=30), numbers(expected, per=30), rtol=2e-3)
    assert "negative.binomial" in back.r_code() and "pylme4gm_" not in back.r_code()
