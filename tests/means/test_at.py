"""at=: means with covariates set in every row, against predictions and emmeans."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from predicted_models import MODELS, fitted, study
from support import NUMBERS, assert_close, cli, no_warning, rscript

import pylme4gm as gm
from pylme4gm.errors import muted

VALUES = [-1, 0, 1.5]


@pytest.mark.parametrize("name", MODELS)
def test_a_mean_is_the_average_prediction_of_its_rows_with_the_value_set(name):
    fit, column = fitted(name), "visit" if name == "slopes" else "x"
    with muted():
        table = gm.marginal_means(fit, ["arm", column], at={column: VALUES}).table
    assert table[column].tolist() == VALUES * 2 and table["arm"].tolist() == ["control"] * 3 + ["drug"] * 3
    for arm, value, estimate in table[["arm", column, "estimate"]].itertuples(index=False):
        rows = study()[study()["arm"] == arm].assign(**{column: value})
        weights = rows["trials"] if name == "grouped" else None
        assert_close(estimate, np.average(fit.predict(rows, effects="marginal")["estimate"], weights=weights))


@pytest.mark.parametrize("options", [{}, {"covariance": "jackknife"}, {"random_covariates": True}, {"per": 30}])
def test_every_level_of_the_arm_is_standardizing(options):
    fit = fitted("negative binomial")
    means = gm.marginal_means(fit, ["visit", "arm"], at={"arm": ["control", "drug"]}, **options)
    pd.testing.assert_frame_equal(
        means.table, gm.marginal_means(fit, ["visit", "arm"], standardize="arm", **options).table
    )
    assert "own group" not in gm.contrast(means, "arm").title


@pytest.mark.parametrize("options", [{}, {"covariance": "jackknife"}, {"standardize": "arm"}])
def test_the_values_of_a_column_outside_by_are_averaged(options):
    fit, at = fitted("binary"), {"x": VALUES, "visit": "2"}
    with no_warning("."):
        each, overall = (gm.marginal_means(fit, by, at=at, **options) for by in (["arm", "x"], "arm"))
    weights = np.kron(np.eye(2), np.full(3, 1 / 3))
    assert_close(overall.table["estimate"], weights @ each.table["estimate"])
    assert_close(overall.vcov, weights @ each.vcov @ weights.T)
    assert "at x = -1, 0, 1.5 (averaged) and visit = 2" in overall.title and each.table[NUMBERS].notna().all(axis=None)


def test_least_squares_means_are_those_of_emmeans_also_for_a_model_from_r(tmp_path):
    study().to_csv(tmp_path / "study.csv", index=False)
    code = """
    library(lme4); library(splines); library(emmeans)
    d <- read.csv("study.csv")
    model <- glmer(y ~ arm * ns(x, 2) + factor(visit) + days + (1 | id), d, binomial)
    saveRDS(model, "model.rds")
    write.csv(emmeans(model, ~ x + arm, at = list(x = c(-1, 0, 1.5), visit = c(1, 3)), type = "response"), "means.csv")
    """
    rscript(code, tmp_path)
    expected = pd.read_csv(tmp_path / "means.csv")[["prob", "SE", "asymp.LCL", "asymp.UCL"]]
    for data in (None, study()):
        with muted():
            means = gm.ls_means(
                gm.read_rds(tmp_path / "model.rds", data=data), ["arm", "x"], at={"x": VALUES, "visit": [1, 3]}
            )
        assert_close(means.table[NUMBERS], expected, 1e-4)
    assert means.title.startswith("Least-squares means at x = -1, 0, 1.5 and visit = 1, 3 (averaged)")


@pytest.mark.parametrize("means", [gm.marginal_means, gm.ls_means])
@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"X": 1}, "at= names 'X', which is not among the model's covariates.*Did you mean 'x'"),
        ({"x": []}, "gives 'x' no value"),
        ({"x": [0, np.nan]}, "gives 'x' a missing value"),
        ({"x": [1, 1.0]}, "the value 1 twice"),
        ({"x": [[0, 1]]}, "a nested list"),
        ({"x": [np.inf]}, "gives 'x' an infinite value"),
        ({"x": "high"}, "'x' was fitted as numbers"),
        ({"arm": "placebo"}, "'arm' is given the level 'placebo'"),
        ({"visit": 7}, "no fitted level for visit = 7"),
        (["x"], "must map columns to their values"),
    ],
)
def test_a_bad_value_is_named(means, at, message):
    with pytest.raises(gm.DataError, match=message):
        means(fitted("binary"), "arm", at=at)


def test_two_arguments_cannot_set_one_column():
    with pytest.raises(gm.DataError, match="at= and per= both set the exposure 'days'"):
        gm.marginal_means(fitted("negative binomial"), "arm", at={"days": 10}, per=30)
    with pytest.raises(gm.DataError, match="at= and standardize= both set 'arm'"):
        gm.marginal_means(fitted("binary"), "arm", at={"arm": "drug"}, standardize="arm")


def test_the_notes_and_the_report_say_what_was_set(tmp_path):
    inside, beyond = (gm.marginal_means(fitted("binary"), ["arm", "x"], at={"x": [0.005, top]}) for top in (1.005, 9))
    assert ["extrapolates" in " ".join(means.notes) for means in (inside, beyond)] == [False, True]
    gm.write_report(tmp_path / "report.html", inside, gm.contrast(inside, "arm"))
    text = (tmp_path / "report.html").read_text()
    assert "In every row, x is set to 0.005, 1.005." in text and text.replace(" ", "").count("N=24") == 2


def test_a_numeric_column_is_plotted_as_a_line_with_a_band():
    means = gm.marginal_means(fitted("binary"), ["arm", "x"], at={"x": [2, -1, 0]})
    ax = gm.plot(means)
    assert [line.get_xdata().tolist() for line in ax.lines] == [[-1, 0, 2]] * 2 and len(ax.collections) == 2
    assert_close(ax.lines[1].get_ydata(), means.table["estimate"].iloc[[4, 5, 3]])
    ratios = gm.contrast(means, "arm", measure="ratio")
    ax = gm.plot(ratios)
    assert ax.get_yscale() == "log" and ax.get_ylabel() == "Ratio (log scale)\ndrug vs control"
    assert_close(ax.lines[0].get_xydata(), ratios.table.sort_values("x")[["x", "estimate"]])
    assert len(gm.plot(gm.contrast(means, "x", reference=0)).get_yticklabels()) == 4  # x is compared, so it is no axis
    pyplot.close("all")


def test_the_command_takes_at(tmp_path):
    study().to_csv(tmp_path / "study.csv", index=False)
    command = [
        "means",
        tmp_path / "study.csv",
        "--formula",
        MODELS["binary"][0],
        "--family",
        "binomial",
        "--by",
        "arm,x",
    ]
    table = pd.read_csv(io.StringIO(cli(*command, "--at", "x=-1,0,1.5", "--at", "visit=2", "--format", "csv").stdout))
    expected = gm.marginal_means(fitted("binary"), ["arm", "x"], at={"x": VALUES, "visit": 2}).table
    assert_close(table[["x", *NUMBERS]], expected[["x", *NUMBERS]], 1e-5)
    assert "marginal means at x = -1, 1" in cli(*command, "--at", "x=-1,1", "--contrast", "x").stdout
    assert "as in --at x=-1,0,1" in cli(*command, "--at", "x", status=2).output


@pytest.mark.parametrize(
    ("column", "made"),
    [
        ("x", lambda rows: rows["x"] ** 2),
        ("x", lambda rows: pd.cut(rows["x"], 3, labels=["low", "middle", "high"]).astype(str)),
        ("x", lambda rows: rows["x"] * (rows["arm"] == "drug")),
        ("x", lambda rows: rows["x"] * rows["visit"]),
        ("visit", lambda rows: np.log(rows["visit"])),
    ],
)
def test_a_column_computed_from_the_one_that_is_set_is_named(column, made):
    fit = gm.glmer("y ~ arm + x + visit + made + (1 | id)", study().assign(made=made), family="binomial")
    for means in (gm.marginal_means, gm.ls_means):
        with pytest.warns(gm.FitWarning, match=f"'made' follows from '{column}'"):
            means(fit, column, at={column: [1, 2]})
    with no_warning("follows from"):
        gm.marginal_means(fit, column, at={column: [1, 2], "made": made(study()).iloc[0]})


def test_unrelated_covariates_of_subjects_and_of_few_sites_give_no_such_warning():
    rng, rows = np.random.default_rng(2), study()
    site, subject = rows["site"].factorize()[0], rows["id"].factorize()[0]
    rows = rows.assign(beds=50 * site, urban=site > 1, age=rng.normal(size=48)[subject], rare=subject == 7)
    with muted():
        fit = gm.glmer("rich ~ arm + x + beds + urban + age + rare + (1 | site / id)", rows, family="poisson")
    with no_warning("follows from"):
        for column in ("x", "beds", "age"):
            gm.marginal_means(fit, column, at={column: [0, 1]})
