"""Models both ways between R and Python."""

import datetime
import gzip
import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import BINARY, COUNT, EPIL, ROOT, assert_close, binomial, cli, lme4_version, make_trial, numbers, rscript

import pylme4gm as gm
from pylme4gm.fit import opened


def with_gaps():
    trial = make_trial()
    trial.loc[[2, 17, 100], "x"] = np.nan
    return trial


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    with_gaps().to_csv(folder / "trial.csv", index=False)
    rscript(
        f"""library(lme4); trial <- read.csv("trial.csv")
        keep <- function(name, model) {{
          saveRDS(model, paste0(name, ".rds"))
          if (isGLMM(model)) writeLines(sprintf("%.17g", c(fixef(model), fitted(model))), paste0(name, ".txt"))
        }}
        keep("gaps", glmer({BINARY}, trial, binomial, nAGQ = 15))
        keep("offset", glmer(count ~ arm + x + (1 | id), trial, poisson, offset = log(days), nAGQ = 15))
        keep("cbind", glmer(cbind(events, trials - events) ~ arm + x + (1 | id), trial, binomial, nAGQ = 15))
        keep("sums", glmer({BINARY}, trial, binomial, nAGQ = 15, contrasts = list(arm = "contr.sum")))
        keep("bare", glmer({BINARY}, trial, binomial, nAGQ = 15, control = glmerControl(calc.derivs = FALSE)))
        keep("nb", glmer.nb({COUNT}, trial))
        keep("rich", glmer(count ~ arm + (x | id), trial, poisson,
                           control = glmerControl(calc.derivs = FALSE, tolPwrss = 1e-10)))
        keep("subset", glmer({BINARY}, trial, binomial, subset = visit > 1))
        keep("wrong", glmer.nb({EPIL}, MASS::epil, nAGQ = 9))
        keep("event", glmer(factor(y, 0:1, c("No event", "Event"))[, drop = TRUE] ~ arm + (1 | id), trial, binomial))
        keep("slope", glmer(count ~ arm + (0 + x | id), trial, poisson, nAGQ = 5))
        keep("linear", lmer(x ~ arm + (1 | id), trial))
        keep("gamma", glmer(days ~ arm + (1 | id), trial, Gamma("log")))
        keep("weighted", glmer(count ~ arm + (1 | id), trial, poisson, weights = trials))
        saveRDS(trial, "table.rds"); saveRDS(list(1), "list.rds")""",
        folder,
    )
    return folder


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("gaps", BINARY, {"family": "binomial"}),
        ("offset", COUNT, {"family": "poisson"}),
        ("cbind", "cbind(events, trials - events) ~ arm + x + (1 | id)", {"family": "binomial"}),
        ("sums", BINARY, {"family": "binomial"}),
        ("bare", BINARY, {"family": "binomial"}),
        ("nb", COUNT, {"nagq": 1}),
        ("rich", "count ~ arm + (x | id)", {"family": "poisson", "nagq": 1}),
    ],
)
def test_a_model_from_r_is_used_as_it_is(saved, name, formula, options):
    trial = with_gaps()
    fit = gm.read_rds(saved / f"{name}.rds", data=trial)
    assert_close([*fit.beta, *fit.fitted], np.loadtxt(saved / f"{name}.txt"), rtol=1e-9)
    assert fit.converged and fit.n_dropped == 3
    own = (gm.glmer if "family" in options else gm.glmer_nb)(formula, trial, **options)
    assert fit.fitted.index.equals(own.fitted.index)
    assert fit.aic == pytest.approx(own.aic, abs=0.02)
    per = 30 if "offset" in formula else None
    assert_close(numbers(fit, ["arm", "site"], per=per), numbers(own, ["arm", "site"], per=per), rtol=3e-3)
    for choice in ({"standardize": "arm"}, {"covariance": "lme4"}):
        assert_close(*(gm.marginal_means(each, "arm", **choice).vcov for each in (fit, own)), rtol=0.03, atol=1e-4)


def test_data_is_aligned_or_refused(saved):
    trial = with_gaps()
    expected = numbers(gm.read_rds(saved / "gaps.rds", data=trial), "site")
    assert_close(numbers(gm.read_rds(saved / "gaps.rds", data=trial.dropna()), "site"), expected, rtol=0)
    subset = gm.read_rds(saved / "subset.rds", data=trial)
    assert subset.fitted.index.equals(trial.dropna().query("visit > 1").index)
    for wrong, message in (
        (trial[::-1], "differs from the model's"),
        (trial[:50], "has 50 rows"),
        (trial[["site"]], "none of"),
    ):
        with pytest.raises(gm.DataError, match=message):
            gm.read_rds(saved / "gaps.rds", data=wrong)
    with pytest.raises(gm.DataError, match="pass the table in data="):
        gm.group_means(gm.read_rds(saved / "gaps.rds"), "site")


def test_glmer_nb_under_quadrature_is_reported_where_it_is_wrong(saved):
    if lme4_version() >= (2, 1):
        fit, own = gm.read_rds(saved / "wrong.rds"), gm.glmer_nb(EPIL, gm.read_data("MASS::epil"))
        assert fit.converged and not fit.messages
        assert (fit.size, fit.loglik) == pytest.approx((own.size, own.loglik), abs=5e-3)
        return
    with pytest.warns(gm.FitWarning) as caught:
        fit = gm.read_rds(saved / "wrong.rds")
    assert any("is not at the maximum" in str(w.message) for w in caught)
    assert not fit.converged and fit.size < 1


def test_a_factor_response_says_which_level_is_the_event(saved):
    with pytest.warns(gm.FitWarning, match="took 'Event' as the event"):
        assert gm.read_rds(saved / "event.rds").event == "Event"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("linear", "class lmerMod"),
        ("slope", "random slope"),
        ("gamma", "family is Gamma"),
        ("weighted", "prior weights"),
        ("table", "read_data"),
        ("list", "class list"),
        ("absent", "no file"),
    ],
)
def test_other_objects_are_refused(saved, name, message):
    with pytest.raises(gm.DataError, match=message):
        gm.read_rds(saved / f"{name}.rds")


def test_damaged_files_are_refused(saved, tmp_path):
    whole = (saved / "gaps.rds").read_bytes()
    for content in (b"", b"id,y\n1,0\n", whole[: len(whole) // 2], gzip.decompress(whole)[:5000]):
        (tmp_path / "bad.rds").write_bytes(content)
        with pytest.raises(gm.DataError, match="damaged"):
            gm.read_rds(tmp_path / "bad.rds")
    with pytest.raises(gm.DataError, match="read_rds"):
        gm.read_data(saved / "gaps.rds")


def test_means_on_a_saved_model(saved):
    result = cli(
        "means",
        saved / "offset.rds",
        "--by",
        "site",
        "--data",
        saved / "trial.csv",
        "--per",
        30,
        "--format",
        "json",
    )
    expected = gm.group_means(gm.read_rds(saved / "offset.rds", data=with_gaps()), "site", per=30)
    assert_close([row["estimate"] for row in json.loads(result.stdout)["means"]], expected["estimate"], rtol=1e-12)
    assert "--family does not apply" in cli("means", saved / "offset.rds", "--family", "poisson", status=2).stderr


def untidy_trial():
    trial = with_gaps().rename(columns={"arm": "study arm", "x": "âge"})
    return trial.assign(
        y=np.where(trial["y"], "ill", "well"),
        id=trial["id"] + 2**60,
        flag=trial["visit"] > 2,
        dose=pd.Categorical(trial["visit"] * 10, [40, 30, 20, 10], ordered=True),
        day=[datetime.date(2024, 1, visit) for visit in trial["visit"]],
    ).set_axis([f"row {k}" for k in trial.index])


FITS = {
    "untidy": lambda: binomial(untidy_trial(), "y ~ `study arm` + ns(`âge`, 2) + (1 | id)", event="ill"),
    "plain": lambda: binomial(untidy_trial(), "y ~ `study arm` + (1 | id)", event="ill", nagq=1, warm_start=False),
    "count": lambda: gm.glmer_nb("count ~ `study arm` + offset(log(days)) + (1 | id)", untidy_trial()),
    "poisson limit": lambda: gm.glmer_nb("trials ~ `study arm` + (1 | id)", untidy_trial()),
    "weights": lambda: binomial(
        untidy_trial(), "I(events / trials) ~ `study arm` + (1 | id)", weights="trials", link="probit"
    ),
    "rich": lambda: gm.glmer("count ~ `study arm` + (1 | site) + (visit | id)", untidy_trial(), family="poisson"),
    "nested": lambda: gm.glmer_nb("count ~ `study arm` + (1 | site) + (1 | id)", untidy_trial()),
    "slope": lambda: gm.glmer("count ~ `study arm` + (`âge` | id)", untidy_trial(), family="poisson"),
    "no random term": lambda: gm.glmer_nb("count ~ `study arm` + `âge` + offset(log(days))", untidy_trial()),
    "logistic": lambda: binomial(untidy_trial(), "y ~ `study arm` + `âge`", event="ill"),
}


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_comes_back_whole(name, tmp_path):
    fit = FITS[name]()
    fit.to_rds(tmp_path / "fit.rds")
    again = gm.read_rds(tmp_path / "fit.rds")
    again.to_rds(tmp_path / "twice.rds")
    for back in (again, gm.read_rds(tmp_path / "twice.rds"), gm.from_r(fit.to_r())):
        for method in ("exact", "paper", "authors")[: 2 if name in ("rich", "nested", "slope") else 3]:
            by = ["study arm", "dose", "flag", "day", "visit"]
            pd.testing.assert_frame_equal(
                *(gm.group_means(f, by, method=method) for f in (back, fit)), rtol=1e-5, check_dtype=False
            )
        for field in (
            "formula",
            "family",
            "event",
            "size",
            "nagq",
            "n_dropped",
            "messages",
            "converged",
            "versions",
        ):
            assert getattr(back, field) == getattr(fit, field)
        assert back.aic == pytest.approx(fit.aic, abs=1e-8)
        pd.testing.assert_series_equal(back.fitted, fit.fitted)
        assert back.r_code() == fit.r_code()
    if fit.sigma is not None:
        pd.testing.assert_series_equal(again.modes, fit.modes)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.rds", "twice.rds"]


def test_plain_r_uses_a_saved_fit(tmp_path):
    fits = [FITS[name]() for name in ("untidy", "count", "weights")]
    for k, fit in enumerate(fits):
        fit.to_rds(tmp_path / f"{k}.rds")
    printed = rscript(
        """library(lme4)
        for (k in 0:2) {
          model <- readRDS(paste0(k, ".rds"))
          new <- data.frame(`study arm` = c("control", "drug"), `âge` = 0, days = 1, check.names = FALSE)
          grid <- as.data.frame(emmeans::emmeans(model, "study arm"))
          larger <- update(model, . ~ . + visit)
          stopifnot("visit" %in% names(fixef(larger)), all.equal(fixef(update(model)), fixef(model), tolerance = 0.01))
          cat(diff(predict(model, new, re.form = NA)), diff(grid$emmean), coef(summary(model))[, 2],
              ranef(model)$id[, 1], predict(model, type = "response"), "\\n")
        }""",
        tmp_path,
    )
    for fit, line in zip(fits, printed.splitlines(), strict=True):
        expected = [fit.beta.iloc[1]] * 2 + [*fit.coefficients["std_error"], *fit.modes, *fit.fitted]
        assert_close(line.split(), expected, rtol=1e-4, atol=1e-4)


def test_a_failed_save_leaves_nothing(binary_fit, tmp_path):
    with pytest.raises(gm.DataError, match="no folder"):
        binary_fit.to_rds(tmp_path / "absent" / "fit.rds")
    with pytest.raises(gm.DataError, match="rpy2 object"):
        gm.from_r("model")
    assert not list(tmp_path.iterdir())


def test_format_1_still_opens():
    fit = gm.read_rds(ROOT / "tests/stored/fit-format-1.rds")
    expected = pd.read_csv(ROOT / "tests/stored/fit-format-1.csv")
    assert_close(numbers(fit, ["arm", "dose"], per=30), expected.iloc[:, 4:], rtol=1e-6)
    assert fit.n_dropped == 1 and fit.family == "negative_binomial" and fit.modes.index[0] == "S1"
    assert gm.marginal_means(fit, "dose").table["dose"].tolist() == [20, 10]


def test_format_1_does_not_know_its_dropped_rows():
    with pytest.warns(gm.FitWarning, match="does not hold the 1 rows that it dropped"):
        gm.trial_means(gm.read_rds(ROOT / "tests/stored/fit-format-1.rds"), "arm", per=30)


def test_a_laplace_fit_of_format_1_opens_to_the_same_figures():
    fit = gm.read_rds(ROOT / "tests/stored/fit-format-1-slopes.rds")
    expected = pd.read_csv(ROOT / "tests/stored/fit-format-1-slopes.csv")
    tables = [gm.marginal_means(fit, "arm").table, gm.group_means(fit, "arm", method="paper"), fit.coefficients]
    assert_close(pd.concat(tables)[["estimate", "std_error"]], expected, rtol=1e-8)


def test_format_2_still_opens():
    fit = gm.read_rds(ROOT / "tests/stored/fit-format-2.rds")
    # The figures complete no seen row, and give an unseen one 30 days.
    provenance = opened(fit).provenance
    provenance.data["plan"], provenance.unused["plan"] = provenance.data["days"], 30
    table = gm.trial_means(fit, "arm", visit="visit", per=30, planned="plan").table
    pd.testing.assert_frame_equal(
        table, pd.read_csv(ROOT / "tests/stored/fit-format-2.csv"), rtol=1e-5, check_dtype=False
    )
    assert fit.n_dropped == 9 and fit.nagq > 1 and table["subjects"].tolist() == [12] * 6


def test_r_code_reproduces_the_fit(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = 'odd "name\\.csv'
    untidy = untidy_trial().replace({"study arm": {"drug": 'dr"ug); quit('}})
    (tmp_path / name).write_text("A title\n" + untidy.to_csv(sep=";", decimal=",", index=False), encoding="cp1252")
    trial = gm.read_data(name)
    fits = [
        binomial(trial, "y ~ `study arm` + ns(`âge`, 2) + flag + (1 | id)", event="ill"),
        binomial(trial, "I(events / trials) ~ `study arm` + (1 | site/id)", weights="trials", nagq=1),
        gm.glmer_nb(EPIL, gm.read_data("MASS::epil")),
        binomial(gm.read_data(saved / "trial.csv"), nagq=1, warm_start=False),
        gm.read_rds(saved / "offset.rds", data=gm.read_data(saved / "trial.csv")),
    ]
    printed = rscript("".join(fit.r_code() + 'cat("\\nbeta", fixef(model), "\\n")\n' for fit in fits), tmp_path)
    lines = [line.split()[1:] for line in printed.splitlines() if line.startswith("beta")]
    for fit, line in zip(fits, lines, strict=True):
        assert (abs(fit.beta - np.array(line, dtype=float)) < 0.01 * fit.coefficients["std_error"]).all()
    assert printed.count("[1] TRUE") == len(fits)


def test_r_code_takes_a_duration_in_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial = make_trial()[["count", "days"]].assign(days=lambda rows: 86400.0 * rows["days"])
    pyreadstat.write_xport(trial, "trial.xpt", variable_format={"days": "TIME8."})
    fit = gm.glmer("count ~ days", gm.read_data("trial.xpt"), family="poisson")
    assert "[1] TRUE" in rscript(fit.r_code(), tmp_path) and abs(fit.beta["days"]) > 0.01
