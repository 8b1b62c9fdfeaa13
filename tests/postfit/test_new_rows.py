"""The rows that Fit.predict is given: their types, labels and gaps, and the recipes of models from R."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from predicted_models import fitted, new_rows, study
from support import assert_close, binomial, no_warning, rscript

import pylme4gm as gm
from pylme4gm.data.label_matching import match_labels
from pylme4gm.errors import muted

FROM_R = {
    "sum": "glmer(y ~ arm * ordered(visit) + scale(x) + (1 | id), d, binomial, contrasts = list(arm = contr.sum))",
    "spline": "glmer(count ~ factor(arm) + ns(x, 3) + offset(log(days)) + (1 | site / id), d, poisson)",
    "slopes": "glmer(rich ~ I(pi * x) + (log(visit) | id) + (1 | rater), d, poisson)",
    "offset argument": "glm(count ~ arm + poly(x, 2), poisson, d, offset = log(days))",
    "weights": "glmer(events / trials ~ arm + x + (1 | id), d, binomial, weights = trials)",
}
REFUSED = {
    "centred": "glm(y ~ I(x - mean(x)), binomial, d)",
    "bands": "glm(y ~ cut(x, 3), binomial, d)",
    "bare offset": "do.call(glm, list(count ~ arm, poisson, d, offset = log(d$days)))",
    "seconds": "glm(y ~ when, binomial, transform(d, when = as.POSIXct('2024-01-01', 'UTC') + 86400 * days))",
}


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imported")
    study().to_csv(folder / "study.csv", index=False)
    new_rows().to_csv(folder / "new.csv", index=False)
    lines = ["library(lme4); library(splines); d <- read.csv('study.csv'); new <- read.csv('new.csv')"]
    for name, call in (FROM_R | REFUSED).items():
        lines.append(f"model <- {call}; saveRDS(model, '{name}.rds')")
        if name in FROM_R:
            lines.append(f"write.csv(predict(model, new, allow.new.levels = TRUE), '{name}.csv')")
    rscript("\n".join(lines), folder)
    return folder


def imported(folder, name, **options):
    with muted():
        return gm.read_rds(folder / f"{name}.rds", **options)


@pytest.mark.parametrize("name", FROM_R)
@pytest.mark.parametrize("has_data", [False, True])
def test_a_model_from_r_predicts_as_it_does_there(name, has_data, from_r):
    fit = imported(from_r, name, data=study() if has_data else None)
    table = fit.predict(new_rows(), effects="modes", scale="link")
    assert_close(table["estimate"], pd.read_csv(from_r / f"{name}.csv")["x"], 0, 1e-6)
    assert_close(fit.predict(study().iloc[5:6]), fit.predict().iloc[5:6])


@pytest.mark.parametrize(
    ("name", "has_data", "message"),
    [
        ("centred", False, "may depend on the whole sample"),
        ("centred", True, "depends on the whole sample"),
        ("bands", False, "If they depend on the whole sample"),
        ("bare offset", False, "not how they were made"),
    ],
)
def test_a_term_that_new_rows_would_change_is_refused(name, has_data, message, from_r):
    with pytest.raises(gm.DataError, match=message):
        imported(from_r, name, data=study() if has_data else None).predict(new_rows().iloc[:1])


def test_a_model_from_r_names_a_column_or_level_that_it_lacks(from_r):
    fit = imported(from_r, "spline")
    with pytest.raises(gm.DataError, match="needs 'days'"):
        fit.predict(new_rows().drop(columns="days"))
    with pytest.raises(gm.DataError, match="no fitted level for arm = high"):
        fit.predict(new_rows().assign(arm="high"))


def test_times_keep_their_unit(from_r):
    rows = study().assign(when=pd.Timestamp("2024-01-01") + pd.to_timedelta(study()["days"], "D"))
    for fit in (imported(from_r, "seconds"), binomial(rows, "y ~ when")):
        assert_close(fit.predict(rows), fit.predict())
        assert_close(fit.predict(rows.astype({"when": str})), fit.predict())
        with pytest.raises(gm.DataError, match="'when' was fitted as dates, but is given as numbers"):
            fit.predict(rows.assign(when=3))


def test_types_and_libraries_do_not_matter():
    fit, rows = fitted("binary"), new_rows()
    expected = fit.predict(rows)
    for other in (
        rows.astype({"id": float, "visit": float}),
        rows.astype({"id": str, "visit": str, "x": str}),
        rows.astype({"id": float}).astype({"id": str}),
        rows.astype({"id": "category", "arm": pd.CategoricalDtype(["unused", "drug", "control"]), "visit": "Int64"}),
        pl.DataFrame(rows.to_dict("list")),
        rows[["id", "arm", "x", "visit"]].to_dict("list"),
    ):
        with no_warning("."):
            assert_close(fit.predict(other), expected, 1e-12)


def test_labels_match_across_types_or_the_reason_is_given():
    def matched(given, known):
        return match_labels("id", pd.Index(given), pd.Index(known))[0].tolist()

    assert matched([100000, 7, 8], ["007", "1e+05"]) == [1, 0, -1]
    assert matched([True, False], ["FALSE", "TRUE"]) == [1, 0]
    assert matched(["07", "7"], ["7", "07"]) == [1, 0]
    assert matched([str(2**60 + 1)], [2**60, 2**60 + 1]) == [1]
    with pytest.raises(gm.DataError, match="7 of 'id' could be any of the fitted labels '7', '07'"):
        matched([7], ["7", "07"])
    with pytest.warns(gm.FitWarning, match="'Site 1' is not 'site 1'. They are predicted as new levels"):
        fitted("nested").predict(new_rows().assign(site="Site 1"))


def test_a_row_with_a_gap_keeps_its_place():
    fit, rows = fitted("negative binomial"), new_rows().set_axis(["same"] * 12)
    gaps = rows.copy()
    for place, name in enumerate(["x", "arm", "days", "id"]):
        gaps[name] = gaps[name].mask(np.arange(12) == place)
    table = fit.predict(gaps.assign(count=np.nan))
    assert table.index.equals(rows.index) and table.iloc[:4].isna().all(axis=None)
    assert_close(table.iloc[4:], fit.predict(rows).iloc[4:], 1e-12)
    assert fit.predict(gaps, effects="marginal").iloc[3].notna().all()
    assert fit.predict(rows.assign(x=None)).isna().all(axis=None) and fit.predict(rows.iloc[:0]).shape == (0, 4)


def test_a_grouping_column_is_needed_only_by_the_effects_that_use_it():
    fit, rows = fitted("nested"), new_rows()
    for effects in ("marginal", "zero"):
        assert_close(fit.predict(rows[["arm", "x"]], effects=effects), fit.predict(rows, effects=effects))
    with pytest.raises(gm.DataError, match="'id', which is not a column.*effects='marginal'"):
        fit.predict(rows.drop(columns="id"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arm": "Drug"}, "'arm' is given the level 'Drug'.*'control', 'drug'.*'Drug' is not 'drug'"),
        ({"visit": 9}, "factor.visit. has no fitted level for visit = 9. Its levels are 1, 2, 3, 4"),
        ({"x": "high"}, "'x' was fitted as numbers, but is given the value 'high'"),
        ({"x": np.inf}, "'x' is infinite in the row with index 0"),
    ],
)
def test_a_value_that_the_model_cannot_take_is_named(changes, message):
    with pytest.raises(gm.DataError, match=message):
        fitted("binary").predict(new_rows().assign(**changes))


def test_a_row_that_the_data_do_not_determine_gets_nan_and_a_warning():
    with muted():
        fit = binomial(study().query("arm == 'drug' or visit < 4"), "y ~ arm * factor(visit) + log(days) + (1 | id)")
    rows = pd.DataFrame({"arm": ["control", "drug", "drug"], "visit": 4, "days": [9, 9, 0], "id": 2})
    with pytest.warns(gm.FitWarning, match="do not determine 2 of the predictions"):
        assert fit.predict(rows)["estimate"].isna().tolist() == [True, False, True]


def test_new_levels_and_extrapolation_are_told():
    fit, rows = fitted("negative binomial"), study().head(4)
    with no_warning("extrapolate"):
        assert fit.predict(rows.assign(days=1000)).attrs["notes"] == ()
        near = fit.predict(rows.assign(id=[1, 1, 901, 902], x=study()["x"].max() + 0.1)).attrs["notes"]
    assert near[0].startswith("2 of 4 rows have a level of id") and near[1].startswith("4 of the predictions extra")
    with pytest.warns(gm.FitWarning, match="1 of the predictions extrapolate.* x from .* go to -40"):
        fit.predict(rows.assign(x=[0, 0, 0, -40]))


def test_long_labels_that_became_floats_are_refused():
    with pytest.raises(gm.DataError, match="'id' is given as floats"):
        match_labels("id", pd.Index([2.0**62]), pd.Index([2**62 + 1, 2**62 + 2]))
