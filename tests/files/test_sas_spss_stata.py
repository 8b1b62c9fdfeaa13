"""The times, numbers and padding of SAS, SPSS, Stata and Dataset-JSON files."""

import datetime
import io
import json
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, make_trial, no_warning

import pylme4gm as gm

HOUR, DAY = 3600.0, 86_400.0
SAS_2020, SPSS_2020 = 21_915, 159_690  # days from each program's origin to 1 January 2020


@pytest.fixture
def stored(tmp_path):
    """Gives the column that read_data makes of these numbers under this display format."""

    def column(kind, display_format, values):
        table = pd.DataFrame({"A": np.array(values, dtype=float), "N": 1.0})
        options = {"file_format_version": 5} if kind == "xport" and len(display_format) < 11 else {}
        getattr(pyreadstat, f"write_{kind}")(table, tmp_path / "t", variable_format={"A": display_format}, **options)
        return gm.read_data(tmp_path / "t")["A"]

    return column


TIME_FORMATS = [
    *(("xport", name, 1) for name in ("TIME8.", "TIME11.2", "HHMM5.", "E8601TM8.", "TOD8.")),
    *(("sav", name, 1) for name in ("TIME8", "TIME11.2", "DTIME11")),
    ("dta", "%tcHH:MM:SS", 1000),
]


@pytest.mark.parametrize(("kind", "display_format", "per_second"), TIME_FORMATS)
def test_times_beyond_the_clock_are_durations(stored, kind, display_format, per_second):
    for hours in ([1, 25, 48, -0.5], [1, 24], [-0.5, np.nan, 2]):
        column = stored(kind, display_format, np.multiply(hours, HOUR * per_second))
        np.testing.assert_array_equal(column.dt.total_seconds(), np.multiply(hours, HOUR))
    clock = stored(kind, display_format, np.multiply([0, 10.5 * HOUR, DAY - 0.25, np.nan], per_second))
    assert clock[:3].tolist() == [datetime.time(0), datetime.time(10, 30), datetime.time(23, 59, 59, 750_000)]
    assert pd.isna(clock[3])


def test_a_duration_is_an_exposure_in_days(tmp_path):
    trial = make_trial()[["id", "arm"]].assign(events=np.arange(240) % 4, hours=np.arange(240) % 7 * 8 + 4.0)
    pyreadstat.write_xport(trial.assign(T=trial["hours"] * HOUR), tmp_path / "t", variable_format={"T": "TIME8."})
    table = gm.read_data(tmp_path / "t").rename(columns={"T": "followed"})
    fit = gm.glmer("events ~ offset(log(followed))", table, family="poisson")
    assert_close(np.exp(fit.beta), [trial["events"].sum() / (trial["hours"].sum() / 24)])


@pytest.mark.parametrize(
    "display_format", ["DTDATE9.", "DTMONYY7.", "DTYEAR4.", "E8601DN10.", "B8601DN8.", "DATETIME20."]
)
def test_a_sas_datetime_is_one_however_it_is_shown(stored, display_format):
    column = stored("xport", display_format, [SAS_2020 * DAY, SAS_2020 * DAY + 1.5, 60, -1])
    moments = ["2020-01-01", "2020-01-01 00:00:01.5", "1960-01-01 00:01", "1959-12-31 23:59:59"]
    assert column.tolist() == list(map(pd.Timestamp, moments))


@pytest.mark.parametrize(
    ("kind", "display_formats", "value"),
    [
        ("xport", ("DATE9.", "YYMMDD10.", "E8601DA10.", "DDMMYYP10.", "MONYY7.", "WORDDATE18."), SAS_2020),
        ("sav", ("DATE11", "ADATE10", "MOYR8", "QYR8"), SPSS_2020 * DAY),
        ("dta", ("%td", "%tdnn/dd/CCYY"), SAS_2020),
    ],
)
def test_a_date_is_one_however_it_is_shown(stored, kind, display_formats, value):
    for display_format in display_formats:
        column = stored(kind, display_format, [value, np.nan])
        assert column[0] == datetime.date(2020, 1, 1) and pd.isna(column[1]), display_format


def test_other_datetimes_and_plain_numbers(stored):
    noon = pd.Timestamp("2020-01-01 12:00")
    assert stored("sav", "DATETIME20", [(SPSS_2020 + 0.5) * DAY])[0] == noon
    assert stored("dta", "%tcCCYY-NN-DD_HH:MM", [(SAS_2020 + 0.5) * DAY * 1000])[0] == noon
    assert stored("xport", "TOD8.", [(SAS_2020 + 0.5) * DAY])[0] == datetime.time(12)
    for kind, display_format in (("xport", "BEST12."), ("xport", "MMSS8."), ("sav", "F8.2"), ("dta", "%9.0g")):
        assert stored(kind, display_format, [90_000])[0] == 90_000
    assert stored("xport", "DATE9.", [np.nan]).isna().all() and stored("sav", "TIME8", [np.nan]).isna().all()


def transport(table, folder, version=5, padding=b" "):
    """The table's transport file, with this byte after its last row."""
    pyreadstat.write_xport(table, folder / "t", file_format_version=version)
    content = (folder / "t").read_bytes()
    # Older versions of the writer leave out version 8's count of rows.
    content = re.sub(rb"(?<=OBSV8   HEADER RECORD!{7}).{30}", b"%15d" % len(table) + b" " * 15, content)
    return content[: len(content.rstrip(b" "))].ljust(len(content), padding)


def read(content, **options):
    return gm.read_data(io.BytesIO(content), **options)


def test_nul_padding_makes_no_rows(tmp_path):
    @settings(max_examples=40)
    @given(st.integers(1, 12), st.integers(1, 4), st.booleans(), st.sampled_from([5, 8]), st.sampled_from([0, 80, 400]))
    def check(rows, zero_columns, has_text, version, extra):
        table = pd.DataFrame({"ARM": ["abc"] * rows} if has_text else {}).assign(ID=np.arange(1.0, rows + 1))
        table = table.assign(**{f"Y{k}": 0.0 for k in range(zero_columns)})
        for padding in (b" ", b"\0"):
            content = transport(table, tmp_path, version, padding) + b"\0" * extra
            assert read(content).to_dict("list") == table.to_dict("list")

    check()


def test_rows_of_zeros_are_told_from_padding_or_reported(tmp_path):
    ends_in_zeros = pd.DataFrame({"X": [1.0, 2, 0], "Y": [1.0, 0, 0]})
    with no_warning("NUL"):
        assert read(transport(ends_in_zeros, tmp_path)).equals(ends_in_zeros)
        assert read(transport(ends_in_zeros, tmp_path, 8, b"\0")).equals(ends_in_zeros)
        assert len(read(transport(ends_in_zeros.assign(ARM="a"), tmp_path, 5, b"\0"))) == 3
    with pytest.warns(gm.FitWarning, match="padding or 3 rows of zeros. They were taken as padding"):
        assert read(transport(ends_in_zeros[:2], tmp_path, 5, b"\0")).equals(ends_in_zeros[:2])
    with pytest.warns(gm.FitWarning, match="taken as padding"):
        assert read(transport(pd.DataFrame({"Y": [1.0, 2, 3]}), tmp_path, 5, b"\0"))["Y"].tolist() == [1, 2, 3]
    for fills_its_record in ({"X": [0.0, 1, 1, 0, 0], "Y": [0.0, 1, 0, 1, 0]}, {"Y": np.arange(9.0, -1, -1)}):
        table = pd.DataFrame(fills_its_record)
        with pytest.warns(gm.FitWarning, match="kept as rows"):
            assert read(transport(table, tmp_path)).equals(table)


def dataset_json(data_type, target, values, **options):
    column = {"name": "A", "dataType": data_type, **({"targetDataType": target} if target else {})}
    table = {"datasetJSONVersion": "1.1.0", "columns": [column], "rows": [[value] for value in values]}
    return read(json.dumps(table).encode(), **options)["A"]


def test_dataset_json_decimals():
    column = dataset_json("decimal", "decimal", ["1,234.5", "-1,234,567", "0.125", 2, "", None, "-99.0"], na_values=-99)
    np.testing.assert_array_equal(column, [1234.5, -1_234_567, 0.125, 2, np.nan, np.nan, np.nan])
    for misgrouped in ("1,5", "0,125", "1.234,5"):
        with pytest.raises(gm.DataError, match=f"column 'A' is not all of type decimal.*'{misgrouped}'"):
            dataset_json("decimal", "decimal", [misgrouped])


def test_dataset_json_times_and_dates():
    column = dataset_json("time", "integer", ["10:30:00", "10:30", "25:00:00.5", "-00:30:00", None])
    np.testing.assert_array_equal(column.dt.total_seconds(), [37_800, 37_800, 90_000.5, -1800, np.nan])
    assert dataset_json("time", None, ["10:30:00"])[0] == "10:30:00"
    with pytest.raises(gm.DataError, match="column 'A'.*'10:75' is not a time"):
        dataset_json("time", "integer", ["10:75"])
    with pytest.warns(gm.FitWarning, match=r"1 dates are partial \('2020-03'\)"):
        dataset_json("date", "integer", ["2020-03", "2020-03-04"])
    with no_warning("partial"):
        assert dataset_json("date", "integer", ["2020-03", "2020-03-04"], na_values="2020-03").isna().sum() == 1
        assert dataset_json("date", None, ["2020-03"])[0] == "2020-03"
