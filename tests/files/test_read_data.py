"""Files as people save them."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import assert_close, binomial, make_trial, no_warning, numbers, rscript

import pylme4gm as gm

TABLE = pd.DataFrame(
    {
        "id": ["007", "7", "08"],
        "arm": ["None", "Médicament", "None"],
        "x": [1234.5, np.nan, -0.25],
        "y": [1, 0, 1],
    }
)
CSV = "id,arm,x,y\n007,None,1234.5,1\n7,Médicament,,0\n08,None,-0.25,1\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16 with tabs": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "cp1252": CSV.encode("cp1252"),
    "separate accents": CSV.replace("é", "e\u0301").encode(),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "windows lines": CSV.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac lines": CSV.replace("\n", "\r").encode(),
    "decimal commas": GERMAN.encode(),
    "thousands points": GERMAN.replace("1234", "1.234").encode(),
    "thousands commas": CSV.replace("1234.5", '"1,234.5"').encode(),
    "separator hint": f"sep=;\n{GERMAN}".encode(),
    "titles": f"Trial 12, final\nExported:,today,,\n\n{CSV}".encode(),
    "footnote": f"{CSV}\nSource: the trial office\n".encode(),
    "total": f"{CSV}Total,,1234.25,2\n".encode(),
    "repeated header": CSV.replace("08,", "id,arm,x,y\n08,").encode(),
    "empty rows and columns": ("," + CSV.replace("\n", ",\n,,,,,\n,")).encode(),
    "spaces": CSV.replace(",", " , ").replace("None", '"None"').encode(),
    "tabs after commas": CSV.replace(",", ",\t").encode(),
    "NA": CSV.replace(",,", ",NA,").encode(),
    "SAS missing": CSV.replace(",,", ",.,").encode(),
    "padded with NUL": CSV.replace("None", "None\0").encode(),
    "code fence": f"```csv\n{CSV}```\n".encode(),
}


def read(content, **options):
    return gm.read_data(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_text_form_gives_the_same_table(form):
    pd.testing.assert_frame_equal(read(FORMS[form]), TABLE, check_dtype=False, check_column_type=False)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_survive_exactly(values, marks, encoding):
    table = pd.DataFrame({"a": values, "b": 0.5})
    assert read(table.to_csv(sep=marks[0], decimal=marks[1], index=False).encode(encoding))["a"].tolist() == values


def test_what_is_guessed_or_skipped_is_reported():
    for form, message in (
        ("cp1252", "read as cp1252"),
        ("total", r"line '5 \(Total\)'"),
        ("footnote", "Source"),
    ):
        with pytest.warns(gm.FitWarning, match=message):
            read(FORMS[form])
    with pytest.warns(gm.FitWarning, match="line 3 has fewer cells"):
        read("a,b,c\n1,2,3\n4,5\n6,7,8\n")


def test_encodings():
    assert read("arm,y\nплацебо,1\n".encode("cp1251"), encoding="cp1251")["arm"].tolist() == ["плацебо"]
    assert set(read(b"arm,y\n" + "é,1\n".encode() * 9 + "é,1\n".encode("cp1252"))["arm"]) == {"é"}


def test_options():
    text = "region,dose,code\nNA,-99,1.10\nEU,5,1.1\n"
    table = read(text, na_values=[-99], keep_default_na=False, text_columns="code")
    assert table["region"].tolist() == ["NA", "EU"] and table["code"].tolist() == ["1.10", "1.1"]
    assert table["dose"].isna().tolist() == [True, False]
    assert read('a,b\n"1,234",1\n', decimal=".")["a"][0] == 1234
    assert read('a,b\n"1,234",1\n', decimal=",")["a"][0] == 1.234
    assert read("id,b\n9007199254740993,1\n,2\n")["id"][0] == 9007199254740993


GAPS = st.text(" \t", min_size=1, max_size=3)


@given(
    st.lists(
        st.tuples(st.sampled_from(["", " ", "\t"]), GAPS, GAPS, st.sampled_from(["", " "])), min_size=4, max_size=4
    )
)
def test_any_mixture_of_tabs_and_spaces_separates(gaps):
    assume(gaps[0][0] != "\t")  # that is how a file of tabs alone leaves its row names without a heading
    rows = [("id", "x", "y"), (1, 0.5, 1), (2, 1.5, 0), (3, 2.5, 1)]
    text = "".join(f"{a}{id_}{b}{x}{c}{y}{d}\n" for (id_, x, y), (a, b, c, d) in zip(rows, gaps, strict=True))
    for options in ({}, {"sep": " "}):
        assert read(text, **options).to_dict("list") == {"id": [1, 2, 3], "x": [0.5, 1.5, 2.5], "y": [1, 0, 1]}


@pytest.mark.parametrize("rows_before", [1, 1000])
def test_a_line_with_spaces_among_tabs_moves_no_other_value(rows_before):
    table = read("id\tarm\ty\n" + "1\tA\t0\n" * rows_before + "2 B 1\n3\t\t1\n4\tLow dose\t0\n")
    assert table[-3:].fillna({"arm": ""}).to_numpy().tolist() == [[2, "B", 1], [3, "", 1], [4, "Low dose", 0]]


def test_a_mixture_of_tabs_and_spaces_is_reported_and_keeps_its_quotes():
    with pytest.warns(gm.FitWarning, match="mixes tabs and spaces"):
        table = read('id arm\ty\r\n1\t"Low dose" 0,5\r\n2 "a\tb"  1,5\r\n3\tPlacebo\tNA\r\n')
    assert table["arm"].tolist() == ["Low dose", "a\tb", "Placebo"] and table["y"][:2].tolist() == [0.5, 1.5]


@pytest.mark.parametrize(
    ("text", "last_row"),
    [
        ("Visit name\ty\nWeek 1\t0\nWeek 2\t1\n", ["Week 2", 1]),
        ("Total cost\ty\n1 234\t0\n2 345\t1\n", [2345, 1]),
        ("id\tarm\ty\n1\tLow dose\t\n2\tLow dose\t\n", [2, "Low dose", ""]),
        ("id\tarm\ty\n1\tPlacebo\t1\n2\tLow dose\n", [2, "Low dose", ""]),
        ("id\tdoses\n1\t10 20 30\n2\t10 20 40\n", [2, "10 20 40"]),
        ("id\tdose\ty\n1\t10\t0\n2\t10 mg\t1\n", [2, "10 mg", 1]),
        ("id\tarm\ty\n1\t\t0\n2\tLow dose\t1\n3\tPlacebo\t1\n", [3, "Placebo", 1]),
        ("id, arm, y\n1, a\tb, 0\n2, c, 1\n", [2, "c", 1]),
    ],
)
def test_spaces_within_values_do_not_separate(text, last_row):
    with no_warning("mixes"):
        assert ["" if pd.isna(cell) else cell for cell in read(text).iloc[-1]] == last_row


def test_an_option_that_has_no_effect_says_so():
    with pytest.warns(gm.FitWarning, match="keep_default_na=False has no effect.*parquet"):
        read(TABLE.to_parquet(), keep_default_na=False)
    with pytest.warns(gm.FitWarning, match="encoding='cp1252' has no effect"):
        gm.read_data(io.StringIO(CSV), encoding="cp1252")
    with no_warning("no effect"):
        read(TABLE.to_parquet())
        read(CSV, keep_default_na=False, encoding="utf-8")
        gm.read_data(io.StringIO(CSV))
    for option, value in {"sheet": 0, "sep": ",", "decimal": ".", "encoding": "utf-8", "text_columns": "id"}.items():
        with pytest.raises(gm.DataError, match=f"{option}=.* does not apply"):
            read(TABLE.to_parquet(), **{option: value})


def test_row_names_from_write_table():
    assert read('"a"\t"b"\n"1"\t5\t6\n"2"\t7\t8\n')[["a", "b"]].to_numpy().tolist() == [[5, 6], [7, 8]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "column names"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "line 3: 3 cells"),
        ("a,b\n1,2,5\n3,4,5\n", {}, "line [12]"),
        ('a,b\n1,"2\n3,4\n', {}, "line 2: a quote"),
        ('a,b\n"1,234",1\n', {}, "decimal="),
        ("a;b\n1.234;1\n", {}, "decimal="),
        (FORMS["gzip"][:-9], {}, "whole and readable"),
        (FORMS["cp1252"], {"encoding": "utf-8"}, "not utf-8 text"),
        (CSV, {"encoding": "klingon"}, "encoding='klingon'"),
        (CSV, {"sheet": "Data"}, "does not apply"),
        (CSV, {"sep": ";;"}, "one character"),
        (bytes(range(256)), {}, "not a text table"),
        (b"PK\x03\x04 broken", {}, "damaged"),
        (b"PAR1\x15 broken", {}, "damaged"),
        (b"$FL2 broken", {}, "damaged"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as xlsx"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_refusals(content, options, message):
    with pytest.raises(gm.DataError, match=message):
        read(content, **options)


def test_sources_that_do_not_exist(tmp_path):
    (tmp_path / "trial.csv").write_text(CSV, encoding="utf-8")
    for source, message in (
        (tmp_path / "trail.csv", "Did you mean 'trial.csv'"),
        (tmp_path, "folder"),
        ("MASS::epill", "'epil'"),
    ):
        with pytest.raises(gm.DataError, match=message):
            gm.read_data(source)
    with pytest.raises(gm.SetupError, match="R package nosuchpackage.*Run: "):
        gm.read_data("nosuchpackage::data")


def test_a_stray_cell_names_its_line_only_if_the_column_is_used(trial, binary_fit):
    trial["days"] = trial["days"].astype(object).mask(trial.index == 12, "<5")
    table = read("A title\n" + trial.to_csv(index=False))
    assert_close(numbers(binomial(table)), numbers(binary_fit))
    with pytest.raises(gm.DataError, match="'<5' in line 15 of the file"):
        binomial(table, "y ~ days + (1 | id)")


def test_subjects_that_are_one_number_are_not_merged(trial):
    text = trial.assign(id="1." + trial["id"].astype(str)).to_csv(index=False)
    with pytest.raises(gm.DataError, match="both '1.1' and '1.10'.*text_columns='id'"):
        binomial(read(text))
    assert len(binomial(read(text, text_columns="id")).modes) == 60


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    folder, trial = tmp_path_factory.mktemp("exports"), make_trial()
    trial.to_csv(folder / "trial.csv", index=False)
    trial.to_parquet(folder / "trial.parquet")
    trial.set_index("id").to_parquet(folder / "indexed.parquet")
    trial.to_excel(folder / "trial.xlsx", index=False, startrow=2, startcol=1)
    pyreadstat.write_xport(trial, folder / "trial.xpt")
    coded = trial.assign(arm=np.where(trial["arm"] == "drug", 1, 2))
    for writer, name in ((pyreadstat.write_dta, "labelled.dta"), (pyreadstat.write_sav, "labelled.sav")):
        writer(
            coded,
            folder / name,
            variable_value_labels={"arm": {1: "drug", 2: "control"}, "days": {30: "unknown"}},
        )
    rscript(
        """trial <- read.csv("trial.csv"); saveRDS(trial, "trial.rds")
        suppressWarnings(haven::write_sas(trial, "trial.sas7bdat"))
        saveRDS(haven::read_sav("labelled.sav"), "labelled.rds", compress = "xz")
        saveRDS(data.frame(flag = c(TRUE, NA), n = c(NA, 2L), day = as.Date(c("2024-02-29", NA)), text = c("NA", NA),
                           level = factor(c(NA, "b"), c("b", "a"))), "types.rds")""",
        folder,
    )
    return folder


@pytest.mark.parametrize(
    "name", ["trial.parquet", "indexed.parquet", "trial.xlsx", "trial.xpt", "trial.sas7bdat", "trial.rds"]
)
def test_binary_formats(exports, binary_fit, name):
    for table in (gm.read_data(exports / name), read((exports / name).read_bytes())):
        assert_close(numbers(binomial(table)), numbers(binary_fit))


@pytest.mark.parametrize("name", ["labelled.dta", "labelled.sav", "labelled.rds"])
def test_value_labels_are_kept(exports, trial, name):
    with pytest.warns(gm.FitWarning, match="Only some values of 'days' have labels"):
        table = gm.read_data(exports / name)
    assert table["arm"].cat.categories.tolist() == ["drug", "control"]
    assert table["arm"].tolist() == trial["arm"].tolist() and table["days"].tolist() == trial["days"].tolist()
    assert gm.read_data(exports / name, na_values=30)["days"].isna().equals(trial["days"] == 30)


def test_rs_missing_values(exports):
    table = gm.read_data(exports / "types.rds")
    assert table.isna().to_numpy().tolist() == [
        [False, True, False, False, True],
        [True, False, True, True, False],
    ]
    assert (table["day"][0], table["text"][0], table["n"][1]) == (pd.Timestamp("2024-02-29"), "NA", 2)


def test_worksheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (["id", "arm", "x"], ["007", "drug", 1.5], [7, None, " 2.5"], [8, "control", "NA"]):
        sheet.append(row)
    sheet.merge_cells("B2:B3")
    book.save(tmp_path / "book.xlsx")
    table = gm.read_data(tmp_path / "book.xlsx")
    assert table.fillna(0).to_numpy().tolist() == [
        ["007", "drug", 1.5],
        ["7", "drug", 2.5],
        ["8", "control", 0],
    ]
    book.copy_worksheet(sheet)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(gm.DataError, match="'Data', 'Data Copy'. Choose one with sheet="):
        gm.read_data(tmp_path / "book.xlsx")
    assert gm.read_data(tmp_path / "book.xlsx", sheet="Data").equals(gm.read_data(tmp_path / "book.xlsx", sheet=2))


def test_r_code_reads_the_binary_formats(exports):
    fits = [
        binomial(gm.read_data(exports / name)) for name in ("trial.rds", "trial.xpt", "labelled.dta", "labelled.rds")
    ]
    fits.append(binomial(gm.read_data(exports / "labelled.sav"), "y ~ arm + days + (1 | id)"))
    assert rscript("".join(fit.r_code() for fit in fits), exports).count("[1] TRUE") == len(fits)
