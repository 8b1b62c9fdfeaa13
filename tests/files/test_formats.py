"""Workbooks, archives, and the files of SAS, Stata, SPSS, R and CDISC."""

import bz2
import datetime
import gzip
import hashlib
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli, make_trial, rscript

import pylme4gm as gm
from pylme4gm import limits
from pylme4gm.files.source import loading


def read(content, **options):
    return gm.read_data(io.BytesIO(content), **options)


def saved(write):
    out = io.BytesIO()
    write(out)
    return out.getvalue()


def workbook(rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    return saved(book.save)


def zipped(**members):
    def write(out):
        with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


def cells(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def as_xls(table):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for (row, column), value in np.ndenumerate(np.array(cells(table), object)):
        sheet.write(row, column, value)
    return saved(book.save)


def as_json(table, version):
    kinds = {"i": "integer", "f": "double"}
    key, rows = "dataType" if version > 1 else "type", cells(table)[1:]
    columns = [
        {"name": name, "label": name.upper(), key: kinds.get(own.dtype.kind, "string")} for name, own in table.items()
    ]
    if version == 1:
        items = [{"name": "ITEMGROUPDATASEQ", "type": "integer"}, *columns]
        group = {"records": len(rows), "items": items, "itemData": [[k, *row] for k, row in enumerate(rows, 1)]}
        return json.dumps({"clinicalData": {"itemGroupData": {"IG.X": group}}}).encode()
    top = {"datasetJSONVersion": "1.1.0", "records": len(rows), "columns": columns}
    return "\n".join(map(json.dumps, [top, *rows] if version == 3 else [{**top, "rows": rows}])).encode()


def by_pyreadstat(kind, table, folder, **options):
    getattr(pyreadstat, f"write_{kind}")(table, folder / "data", **options)
    return (folder / "data").read_bytes()


def thousands(table):
    return table.assign(n=table["n"].map("{:,}".format), x=table["x"].map("{:,.2f}".format, na_action="ignore"))


WRITERS = {
    "csv": lambda table, _: table.to_csv(index=False).encode(),
    "semicolons": lambda table, _: table.to_csv(index=False, sep=";", decimal=",", quoting=1).encode("utf-16"),
    "thousands": lambda table, _: thousands(table).to_csv(index=False, sep="\t").encode(),
    "bz2": lambda table, _: bz2.compress(table.to_csv(index=False).encode(), 1),
    "zip": lambda table, _: zipped(
        **{"d/t.csv": table.to_csv(index=False), "__MACOSX/._t.csv": "x", "README.txt": "x"}
    ),
    "xlsx": lambda table, _: workbook(cells(table)),
    "xls": lambda table, _: as_xls(table),
    "ods": lambda table, _: saved(lambda out: table.to_excel(out, index=False, engine="odf")),
    "parquet": lambda table, _: gzip.compress(table.to_parquet()),
    **{kind: lambda table, folder, kind=kind: by_pyreadstat(kind, table, folder) for kind in ("xport", "dta", "sav")},
    **{f"json {version}": lambda table, _, version=version: as_json(table, version) for version in (1, 2, 3)},
}
ROWS = st.tuples(
    st.integers(-(10**7), 10**7),
    st.none() | st.integers(-(10**7), 10**7).map(lambda quarters: quarters / 4),
    st.none() | st.from_regex(r"""[A-Zé][a-z,;"' µ]{0,6}[qz]""", fullmatch=True),
)


@pytest.mark.parametrize("form", WRITERS)
def test_a_random_table_comes_back(form, tmp_path):
    @settings(max_examples=10)
    @given(st.lists(ROWS, max_size=8))
    def check(rows):
        table = pd.DataFrame([(1, 0.25, "first"), *rows], columns=["n", "x", "label"])
        assert cells(read(WRITERS[form](table, tmp_path))) == cells(table)

    check()


def test_what_a_workbook_does_not_hold_is_announced():
    rows = [
        ["id", "arm", "y"],
        [1, "Active_x000D_\n", "=1+1"],
        [2, "Active", 1],
        [3, "#N/A", "#DIV/0!"],
        [4, "Placebo", 0],
    ]
    with pytest.warns(gm.FitWarning) as caught:
        table = read(workbook(rows))
    assert cells(table)[1:] == [[1, "Active", None], [2, "Active", 1], [3, None, None], [4, "Placebo", 0]]
    messages = " ".join(str(each.message) for each in caught)
    assert (
        "error such as #N/A is in 2 cells, the first at B4" in messages
        and "no stored value is in 1 cells, the first at C2" in messages
    )


def test_a_worksheets_own_types():
    day = datetime.date(2024, 1, 31)
    rows = [["flag", "day", "length", "mixed"], [True, day, datetime.timedelta(hours=36), 1], [False, None, None, True]]
    assert cells(read(workbook(rows)))[1:] == [[True, pd.Timestamp(day), 1.5, "1"], [False, None, None, "True"]]


def test_a_sheet_costs_what_its_filled_cells_cost():
    """Filling in the block up to the last cell would take 500 GB."""

    def stray(sheet):
        sheet.cell(1_048_576, 1).fill = openpyxl.styles.PatternFill("solid", fgColor="FFFF00")
        sheet.cell(1_000_000, 16_000).value = "a stray note"
        sheet.merge_cells("B2:B3")

    with pytest.warns(gm.FitWarning, match=r"line '1000000 \(a stray note\)'"):
        table = read(workbook([list("abc"), [1, "x", 3], [4, None, 6]], stray))
    assert cells(table) == [list("abc"), [1, "x", 3], [4, "x", 6]]


@pytest.mark.parametrize("version", [5, 8])
def test_transport_files(tmp_path, version):
    trial = make_trial()[["id", "arm", "x"]]
    whole = by_pyreadstat(
        "xport", trial, tmp_path, file_format_version=version, table_name="ONE", column_labels=["ID", "Arm µ", None]
    )
    for cut in (1, 80, 160, 701, len(whole) - 500):
        with pytest.raises(gm.DataError, match="cut short"):
            read(whole[:-cut])
    other = by_pyreadstat("xport", trial[["x"]][:3], tmp_path, file_format_version=version, table_name="TWO")
    for both in (whole + other[240:], whole + other):
        with pytest.raises(gm.DataError, match="'ONE', 'TWO'. Choose one with sheet="):
            read(both)
        assert read(both, sheet="one").equals(read(whole)) and read(both, sheet=1).shape == (3, 1)
    windows = whole.replace(b"drug", b"5 \xb5g").replace("µ".encode(), b"\xb5 ")
    with pytest.warns(gm.FitWarning, match="read as cp1252"):
        tables = [read(windows), read(windows, encoding="latin-1"), read(windows, encoding="cp1252")]
    assert all(set(table["arm"]) == {"control", "5 µg"} for table in tables)
    assert tables[0].attrs["pylme4gm"]["labels"] == {"id": "ID", "arm": "Arm µ"}


def test_labelled_codes_and_dates_of_spss(tmp_path):
    table = pd.DataFrame({"id": [9.0, 2, 3], "y": [0.0, 1, 9]})
    content = by_pyreadstat("sav", table, tmp_path, variable_value_labels={"y": {0: "No", 1: "Yes", 9: "Unknown"}})
    for missing in (9, "Unknown", {"y": 9}):
        assert cells(read(content, na_values=missing)[["y"]])[1:] == [["No"], ["Yes"], [None]]
    dated = by_pyreadstat("sav", table.assign(seen=[1e10, 1e17, 1e10]), tmp_path, variable_format={"seen": "DATE11"})
    with pytest.raises(gm.DataError, match="column 'seen': 1e.17 in row 2 is out of range"):
        read(dated)


def test_rs_classes_keep_their_meaning(tmp_path):
    rscript(
        """d <- data.frame(
          y = haven::labelled_spss(c(2, 99, -3), na_values = 99, na_range = c(-9, -1), label = "Score"),
          arm = haven::labelled(c(1, 2, 9), c(A = 1, B = 2, Unknown = 9)),
          seconds = as.difftime(c(86400, 0, NA), units = "secs"), weeks = as.difftime(c(1, 2, 3), units = "weeks"),
          first = as.Date("2024-01-01") + c(0, Inf, -Inf), at = as.POSIXct("2024-01-01 00:30", tz = "Asia/Tokyo"),
          level = addNA(factor(c("a", NA, "b"))))
        other <- 1; save(d, other, file = "one.RData", compress = "bzip2"); e <- d; save(d, e, file = "two.rda")""",
        tmp_path,
    )
    with pytest.warns(gm.FitWarning, match="declared missing|infinite dates"):
        table = gm.read_data(tmp_path / "one.RData", na_values={"arm": 9})
    assert table.notna().sum().tolist() == [1, 2, 2, 3, 1, 3, 2] and table.attrs["pylme4gm"]["labels"] == {"y": "Score"}
    assert (table["seconds"][0], table["weeks"][0]) == (pd.Timedelta(days=1), pd.Timedelta(days=7))
    assert str(table["at"][0]) == "2024-01-01 00:30:00+09:00"
    with pytest.raises(gm.DataError, match="data frames d, e"):
        gm.read_data(tmp_path / "two.rda")


def test_parquet_indexes_and_lists():
    table = pd.DataFrame({"id": [1, 2], "y": [9, 1], "tags": [[1], [2, 9]]})
    found = read(table.set_index("id", drop=False).to_parquet(), na_values=9)
    assert list(found) == list(table) and found["y"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x" * 40 + b"ASCII SPSS PORT FILE" + b"0" * 200, "SPSS portable"),
        (b'[{"id": 1, "y": 0}, {"id": 2, "y": 1}]', "not CDISC Dataset-JSON"),
        (b'{"id": 1}\n{"id": 2}\n', "not CDISC Dataset-JSON"),
        (b'{"datasetJSONVersion": "1.1", "records": 2, "columns": [{"name": "a"}], "rows": [[1]]}', "holds 1"),
        (b'{"datasetJSONVersion": "1.1", "col', "as JSON"),
        (b"<html><table><tr><td>1,2", "HTML"),
        (b"%PDF-1.7 a,b", "PDF"),
        (b"**COMPRESSED** **COMPRESSED**", "CPORT"),
        (zipped(**{"a.csv": "a\n1", "b.csv": "b\n1"}), "'a.csv', 'b.csv'"),
        (zipped(**{"[Content_Types].xml": "", "word/document.xml": ""}), "text document"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"a\n1")))), "compressed over 3 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(content, message):
    with pytest.raises(gm.DataError, match=message):
        read(content)


def test_a_text_handle_in_the_wrong_encoding():
    with pytest.raises(gm.DataError, match="wrong encoding"):
        gm.read_data(io.TextIOWrapper(io.BytesIO("arm\né\n".encode("cp1252")), "utf-8"))


def test_the_limit_on_expanded_input(tmp_path, monkeypatch):
    text, table = b"a,b\n" + b"1,2\n" * 50_000, pd.DataFrame({"a": np.zeros(50_000)})
    monkeypatch.setattr(loading, "_KEPT_UNCOUNTED", 1000)
    assert len(read(gzip.compress(text))) == 50_000
    monkeypatch.setattr(limits, "INPUT_BYTES", 100_000)
    for content in (text, gzip.compress(text), zipped(t=text), table.to_parquet(), workbook([["a"]] * 3000)):
        (tmp_path / "big").write_bytes(content)
        assert (
            "which is the limit"
            in cli("fit", tmp_path / "big", "--formula", "a ~ 1", "--family", "poisson", status=2).stderr
        )


def test_a_large_file_is_hashed_late_and_only_if_unchanged(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "_HASHED_AT_ONCE", 0)
    (tmp_path / "t.csv").write_bytes(b"a\n1\n")
    known = gm.read_data(tmp_path / "t.csv").attrs["pylme4gm"]
    assert loading.sha256_of(known) == hashlib.sha256(b"a\n1\n").hexdigest()
    (tmp_path / "t.csv").write_bytes(b"a\n12\n")
    assert loading.sha256_of(known) is None
