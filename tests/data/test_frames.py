"""DataFrames as analysts have them."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import COUNT, assert_close, binomial, numbers

import pylme4gm as gm

FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.assign(arm=d["arm"].astype(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())))),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=[decimal.Decimal(str(x)) for x in d["x"]]),
    "small integers": lambda d: d.astype({"y": "uint8", "visit": "int8", "id": "float32"}),
    "huge ids": lambda d: d.assign(id=d["id"] + 2**62),
    "ids beyond 64 bits": lambda d: d.assign(id=[int(k) + 2**70 for k in d["id"]]),
    "boolean response": lambda d: d.assign(y=d["y"] == 1),
    "yes and no": lambda d: d.assign(y=np.where(d["y"], "Yes", "No")),
    "Y and N": lambda d: d.assign(y=pd.Categorical(np.where(d["y"], "Y", "N"), ["Y", "N"])),
    "digits as text": lambda d: d.astype({"y": str, "id": str}),
    "ordered and unused": lambda d: d.assign(arm=pd.Categorical(d["arm"], ["none", "control", "drug"], ordered=True)),
    "integer categories": lambda d: d.assign(
        arm=pd.Categorical((d["arm"] == "control") * 5, [5, 0]), id=d["id"].astype("category")
    ),
    "bytes": lambda d: d.assign(arm=d["arm"].map(str.encode)),
    "padded": lambda d: d.assign(arm=d["arm"].astype(object) + np.where(d.index % 3, " ", "")),
    "two accent forms": lambda d: d.assign(arm=d["arm"].astype(object) + np.where(d.index % 3, "\u00e9", "e\u0301")),
    "dates": lambda d: d.assign(visit=pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(7 * d["visit"], "D")),
    "date objects": lambda d: d.assign(visit=(pd.Timestamp("2024-03-01") + pd.to_timedelta(d["visit"], "D")).dt.date),
    "durations": lambda d: d.assign(visit=pd.to_timedelta(d["visit"], "h")),
    "duplicate index": lambda d: d.set_axis([0] * len(d)),
    "shuffled multi-index": lambda d: d.sample(frac=1, random_state=0).set_index(["site", "days"]),
    "unused mess": lambda d: d.assign(gap=np.nan, lists=[[1]] * len(d)).rename(columns={"site": 7, "days": "gap"}),
    "polars": lambda d: pl.DataFrame({name: d[name].tolist() for name in d}),
    "polars enum": lambda d: pl.DataFrame({name: d[name].tolist() for name in d}).cast(
        {"arm": pl.Enum(["control", "drug"])}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(trial, binary_fit, form):
    data = FORMS[form](trial)
    before = data.clone() if form.startswith("polars") else data.copy()
    assert_close(numbers(binomial(data)), numbers(binary_fit))
    assert data.equals(before)


def test_later_changes_to_the_frame_do_not_reach_the_fit(trial, binary_fit):
    fit = binomial(trial)
    trial.loc[:, ["arm", "y"]] = ["other", 1]
    assert_close(numbers(fit), numbers(binary_fit), rtol=0)


def test_the_users_order_sets_the_reference(trial):
    trial["visit"] = pd.Categorical(trial["visit"], [3, 1, 2, 4], ordered=True)
    assert binomial(trial).beta.index[3:].tolist() == ["visit1", "visit2", "visit4"]


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]"])
def test_missing_rows_are_dropped_counted_and_aligned(trial, dtype):
    clean = trial.drop(index=[3, 50, 51, 200])
    trial["y"] = pd.array([None if k == 3 else bool(y) for k, y in enumerate(trial["y"])], dtype=dtype)
    trial.loc[[50, 51], "x"], trial.loc[200, "arm"] = np.nan, " "
    with pytest.warns(gm.FitWarning, match=r"4 of 240 rows were dropped for missing values \(y: 1, arm: 1, x: 2\)"):
        fit = binomial(trial)
    assert fit.n_dropped == 4 and fit.fitted.index.equals(clean.index)
    assert_close(numbers(fit, "site"), numbers(binomial(clean), "site"))


@pytest.mark.parametrize("means", [gm.marginal_means, gm.conditional_means])
def test_rows_missing_only_a_by_value_stay_in_the_fit(trial, binary_fit, means):
    fit = binomial(trial.assign(site=trial["site"].mask(trial["site"] == "site 0")))
    with pytest.warns(gm.FitWarning, match="40 rows have no value of 'site'"):
        table = means(fit, "site").table
    assert fit.n_obs == 240
    assert_close(table.iloc[:, 1:], means(binary_fit, "site").table.iloc[1:, 1:])


def test_a_text_response(trial, binary_fit):
    trial["y"] = np.where(trial["y"], "Event", "No event")
    with pytest.raises(gm.DataError, match="Say which is the event"):
        binomial(trial)
    with pytest.raises(gm.DataError, match="Did you mean 'Event'"):
        binomial(trial, event="Evnt")
    fit = binomial(trial, event="Event")
    assert fit.event == "Event" and "event: Event" in fit.summary()
    assert_close(numbers(fit), numbers(binary_fit))
    trial.loc[9, "y"] = "Unknown"
    with pytest.raises(gm.DataError, match="3 values.*'Unknown', is first in the row with index 9"):
        binomial(trial, event="Event")


@pytest.mark.parametrize("column", ["x", "days", "count"])
def test_a_stray_text_cell_names_its_row(trial, column):
    trial[column] = trial[column].astype(object).mask(trial.index == 12, "<5")
    with pytest.raises(gm.DataError, match=f"'{column}' must hold numbers, but has '<5' in the row with index 12"):
        gm.glmer_nb(COUNT, trial)


@pytest.mark.parametrize(("suffix", "message"), [("", "numbers as text"), (" kg", "numbers with units")])
def test_measurements_as_text_never_become_a_factor(trial, suffix, message):
    with pytest.raises(gm.DataError, match=message):
        binomial(trial.assign(x=trial["x"].astype(str) + suffix))


@pytest.mark.parametrize("twin", ["Drug", "drug.", "ｄｒｕｇ", "dr ug"])
def test_labels_typed_two_ways_are_reported(trial, twin):
    trial.loc[5, "arm"] = twin
    with pytest.raises(gm.DataError, match="differ only in case"):
        binomial(trial)
    with pytest.raises(gm.DataError, match="differ only in case"):
        gm.group_means(binomial(trial, "y ~ x + (1 | id)"), "arm")
    with pytest.warns(gm.FitWarning, match="kept apart"):
        gm.group_means(binomial(trial.astype({"arm": "category"}), "y ~ x + (1 | id)"), "arm")


def test_tables_that_cannot_be_used(trial):
    for data, message in (
        ("trial.csv", "read_data"),
        (trial[:0], "no rows"),
        (trial.rename(columns={"days": "x"}), "2 columns named 'x'"),
        (trial.assign(x=[[1]] * 240), "one value a cell"),
        (trial.assign(x=1j), "complex"),
    ):
        with pytest.raises(gm.DataError, match=message):
            binomial(data)
    with pytest.raises(gm.FormulaError, match="reset_index"):
        binomial(trial.set_index("id"))


def test_arithmetic_on_dates_names_a_remedy_that_gives_days(trial):
    start = pd.Timestamp("2024-03-01") + pd.to_timedelta(trial["id"], "D")
    data = trial.assign(start=start, end=start + pd.to_timedelta(trial["days"] - 1, "D"))

    def fit(term):
        return gm.glmer(f"count ~ arm + {term}", data, family="poisson")

    for term in ("offset(log(end - start + 1))", "sqrt(end - start)", "log(end)"):
        with pytest.raises(gm.FormulaError, match=r"log\(as.numeric\(end - start\) \+ 1\)"):
            fit(term)
    by_dates, by_days = fit("offset(log(as.numeric(end - start) + 1))"), fit("offset(log(days))")
    assert_close(numbers(by_dates, per=30), numbers(by_days, per=30))
    assert_close(fit("I(end - start + 1)").beta, fit("days").beta)
