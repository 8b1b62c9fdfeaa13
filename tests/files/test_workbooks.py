"""Merged cells, error cells and times, in each kind of workbook."""

import datetime
import io
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import no_warning

import pylme4gm as gm

NAMESPACES = {
    **{name: f"urn:oasis:names:tc:opendocument:xmlns:{name}:1.0" for name in ("office", "table", "text")},
    "calcext": "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0",
}


def archive(members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as parts:
        for name, content in members.items():
            parts.writestr(name, content)
    return io.BytesIO(out.getvalue())


def ods_cell(value, attributes=""):
    if isinstance(value, str) and value.startswith("<"):
        return value
    typed = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    return f"<table:table-cell office:value-type={typed} {attributes}><text:p>{value}</text:p></table:table-cell>"


def ods(**sheets):
    """A row is a list of values and cells' XML, or its own XML."""
    tables = "".join(
        f'<table:table table:name="{name}">'
        + "".join(
            row if isinstance(row, str) else f"<table:table-row>{''.join(map(ods_cell, row))}</table:table-row>"
            for row in rows
        )
        + "</table:table>"
        for name, rows in sheets.items()
    )
    declared = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in NAMESPACES.items())
    body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
    return archive(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {declared}>{body}</office:document-content>",
        }
    )


def ods_time(text):
    return f'<table:table-cell office:value-type="time" office:time-value="{text}"/>'


@pytest.mark.parametrize("suffix", ["ods", "xlsx"])
def test_merged_cells_that_pandas_writes_fill_their_rows(tmp_path, suffix):
    @settings(max_examples=10)
    @given(st.lists(st.tuples(*[st.sampled_from("AB"), st.sampled_from("xyz"), st.sampled_from("pq")]), min_size=2))
    @example([(arm, "x", "p") for arm in "AAB"])
    @example([(arm, "x", "p") for arm in "AABBCDDE"])
    def check(labels):
        table = pd.DataFrame(labels, columns=["arm", "site", "sex"]).assign(id=range(len(labels)), y=1)
        table.set_index(["arm", "site", "sex", "id"]).to_excel(tmp_path / f"t.{suffix}")
        assert gm.read_data(tmp_path / f"t.{suffix}").to_dict("list") == table.to_dict("list")

    check()


def test_a_merged_ods_cell_hides_what_it_covers_and_a_block_is_not_filled():
    covered = "<table:covered-table-cell/>"
    hidden = ods_cell("old").replace("table-cell", "covered-table-cell")
    block = ods_cell("B", 'table:number-rows-spanned="2" table:number-columns-spanned="2"')
    rows = [
        [1, ods_cell("A", 'table:number-rows-spanned="2"'), 0],
        [2, hidden, 1],
        [3, block, covered],
        [4, *[covered] * 2],
    ]
    assert gm.read_data(ods(Data=[["id", "arm", "y"], *rows]))["arm"].fillna("").tolist() == ["A", "A", "B", ""]


def test_ods_text_with_a_stray_value():
    assert gm.read_data(ods(Data=[["id", "arm"], [1, ods_cell("A", 'office:value="A"')]]))["arm"].tolist() == ["A"]


def test_merged_cells_in_ods_are_placed_through_repeats_and_sheets():
    margin, covered = '<table:table-cell table:number-columns-repeated="2"/>', "<table:covered-table-cell/>"
    repeated = margin + ods_cell(2) + covered + ods_cell(1)
    rows = [
        '<table:table-row table:number-rows-repeated="3"><table:table-cell/></table:table-row>',
        [margin, "id", "arm", "y"],
        [margin, 1, ods_cell("A", 'table:number-rows-spanned="3" table:number-columns-spanned="1"'), 0],
        f'<table:table-row table:number-rows-repeated="2">{repeated}</table:table-row>',
        [margin, 3, "<table:table-cell/>", 1],
    ]
    other = [["id", "arm"], [ods_cell(1, 'table:number-rows-spanned="9"'), "B"]]
    assert gm.read_data(ods(Other=other, Data=rows), sheet="Data")["arm"].fillna("").tolist() == ["A", "A", "A", ""]


def test_times_in_ods():
    times = {"PT01H00M00S": 1, "PT25H00M00S": 25, "-PT00H30M00S": -0.5, "P2DT1H": 49, "PT90M": 1.5}
    rows = [[k, ods_time(text), ods_time("PT10H30M")] for k, text in enumerate(times)]
    table = gm.read_data(ods(Data=[["id", "length", "clock"], *rows, [9, "NA", ods_time("PT10H30M00S")]]))
    np.testing.assert_array_equal(table["length"].dt.total_seconds() / 3600, [*times.values(), np.nan])
    assert set(table["clock"]) == {"10:30:00"}


def test_excel_times_that_pass_24_hours_under_a_clock_format():
    for epoch in (datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)):
        book, out = openpyxl.Workbook(), io.BytesIO()
        book.epoch = epoch
        book.active.append(["length", "clock"])
        for row, hours in enumerate([6, 24, 36], 2):
            book.active.cell(row, 1, hours / 24).number_format = "h:mm"
            book.active.cell(row, 2, 0.25).number_format = "h:mm"
        book.save(out)
        table = gm.read_data(io.BytesIO(out.getvalue()))
        assert table.to_dict("list") == {"length": [0.25, 1, 1.5], "clock": ["06:00:00"] * 3}


ERROR = object()
WITH_ERRORS = [["id", "arm", "y"], [1, "A", 1], [2, "A", ERROR], [3, ERROR, 0], [4, "B", 1]]
CLEAN = [["id", "y"], [1, 0], [2, 1]]


def ods_with_errors(**sheets):
    """Some programs store an error with the value 0."""
    error = ods_cell(0, 'table:formula="of:=1/0" calcext:value-type="error"')
    return ods(**{name: [[error if v is ERROR else v for v in row] for row in rows] for name, rows in sheets.items()})


def xls(**sheets):
    book, out = xlwt.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for (row, column), value in np.ndenumerate(np.array(rows, object)):
            if value is ERROR:
                sheet.row(row).set_cell_error(column, "#DIV/0!")
            else:
                sheet.write(row, column, value)
    book.save(out)
    return io.BytesIO(out.getvalue())


def record(kind, data=b""):
    assert len(data) < 128
    return bytes([kind] if kind < 128 else [kind & 0x7F | 0x80, kind >> 7]) + bytes([len(data)]) + data


def wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def xlsb_sheet(rows, merged):
    """By the record numbers of [MS-XLSB]. An error is a constant in the second column, and else a formula's."""
    parts = [record(129), record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1)), record(145)]
    for row, values in enumerate(rows):
        parts.append(record(0, struct.pack("<I", row) + bytes(13)))
        for column, value in enumerate(values):
            cell = struct.pack("<2I", column, 0)
            if value is ERROR:
                parts.append(record(3, cell + b"\x07") if column == 1 else record(11, cell + b"\x07" + bytes(10)))
            elif isinstance(value, str):
                parts.append(record(6, cell + wide(value)))
            elif value is not None:
                parts.append(record(5, cell + struct.pack("<d", value)))
    return b"".join([*parts, record(146), *(record(176, struct.pack("<4I", *span)) for span in merged), record(130)])


def xlsb(merged=(), **sheets):
    names = [record(156, struct.pack("<2I", 0, k + 1) + wide(f"r{k}") + wide(name)) for k, name in enumerate(sheets)]
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet"
    links = "".join(f'<Relationship Id="r{k}" Type="{kind}" Target="worksheets/{k}.bin"/>' for k in range(len(sheets)))
    return archive(
        {
            "[Content_Types].xml": "<Types/>",
            "xl/workbook.bin": b"".join([record(131), record(143), *names, record(144), record(157), record(132)]),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{links}</Relationships>",
            **{f"xl/worksheets/{k}.bin": xlsb_sheet(rows, merged) for k, rows in enumerate(sheets.values())},
        }
    )


@pytest.mark.parametrize("write", [ods_with_errors, xls, xlsb])
def test_error_cells_are_missing_and_reported_for_their_own_sheet(write):
    with pytest.warns(gm.FitWarning, match="error such as #N/A is in 2 cells, the first at C3"):
        table = gm.read_data(write(Clean=CLEAN, Data=WITH_ERRORS), sheet="Data")
    assert table.fillna({"arm": "", "y": -1}).to_numpy().tolist() == [
        [1, "A", 1],
        [2, "A", -1],
        [3, "", 0],
        [4, "B", 1],
    ]
    with no_warning("error"):
        assert gm.read_data(write(Clean=CLEAN, Data=WITH_ERRORS), sheet="Clean")["y"].tolist() == [0, 1]


def test_an_ods_formula_with_no_value_is_reported():
    with pytest.warns(gm.FitWarning, match="no stored value is in 1 cells, the first at B4"):
        gm.read_data(ods(Data=[*CLEAN, [3, '<table:table-cell table:formula="of:=1+1"/>']]))
    with no_warning("formula"):
        assert gm.read_data(ods(Data=[*CLEAN, [3, ods_cell(2, 'table:formula="of:=1+1"')]]))["y"].tolist() == [0, 1, 2]


def test_merged_cells_in_xlsb_fill_their_rows():
    rows = [["id", "arm"], [1, "A"], [2, None], [3, "B"], [4, None]]
    assert gm.read_data(xlsb(merged=[(1, 2, 1, 1)], Data=rows))["arm"].fillna("").tolist() == ["A", "A", "B", ""]
