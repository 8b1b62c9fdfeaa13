"""Tables that were once misread without a word, and their relatives."""

import io
import random

import pandas as pd
import pytest
from support import no_warning

import pylme4gm as gm

FUZZ = 600


def read(content, **options):
    return gm.read_data(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


def test_only_columns_of_numbers_vote_on_the_decimal_mark():
    assert read('id,years,missed\n1,1.326,none\n2,1.945,"2,3"\n')["years"].tolist() == [1.326, 1.945]
    assert read("id;years;note\n1;1,326;see 2.3\n2;1,945;2.3\n")["years"].tolist() == [1.326, 1.945]
    assert read("id;n;x\n1;1.326;0,5\n2;1.945;2,25\n")["n"].tolist() == [1326, 1945]
    assert read('id,years,missed\n1,1.326,\n2,1.945,"2,3"\n', text_columns="missed")["years"][0] == 1.326


@pytest.mark.parametrize(
    "text",
    ['id,years,missed\n1,1.326,\n2,1.945,"2,3"\n', 'a,b\n1.5,"2,3"\n', "id;years;note\n1;1,326;\n2;1,945;2.3\n"],
)
def test_a_conflict_of_marks_asks_for_decimal(text):
    with pytest.raises(gm.DataError, match="column '.*column '.*decimal="):
        read(text)
    assert len(read(text, decimal=".")) == text.count("\n") - 1


def test_the_whole_column_is_checked_and_not_only_the_sample():
    rows = [f"{k},{k / 8}" for k in range(30_000)]
    for last, column in (("007,1", "id"), ("1,<5", "x"), ("0x1F,1", "id"), ("1,1-2", "x")):
        assert read("\n".join(["id,x", *rows, last]))[column].dtype.kind not in "if"
    table = read("\n".join(["id,x", *rows, '1,"1,234.56"', "2, NA", "3,0.1250"]))
    assert table["x"][30_000] == 1234.56 and table["x"].isna().sum() == 1
    assert table.attrs["pylme4gm"]["twins"]["x"] == ["0.125", "0.1250"]


@pytest.mark.parametrize(
    "text",
    [
        "id,arm,y\n1,A,2\n2,A,3\nTotal,A,5\n3,B,1\n4,B,0\nTotal,B,1\n",
        "id,arm,y\n1,A,2\n2,A,3\nTotal A,,5\n3,B,1\n4,B,0\nMean,,1.5\n",
        "id,arm,y\nS1,A,2\nS2,A,3\nSubtotal,A,5\nS3,B,1\nS4,B,0\nTOTAL,all,6\n",
        "id,arm,y\n1,A,2\n2,A,3\n,Total,5\n3,B,1\n4,B,0\n,Total,1\n",
        "id,arm,y\n1,A,2\n2,A,3\n3,B,1\n4,B,0\nSource:,the trial office,\n",
        "id,arm,y\nS1,A,2\nS2,A,3\nS3,B,1\nS4,B,0\n*,,one subject withdrew\nNote,counts a month\n",
        "id,y\n1,2\n2,3\nNote:,arm B follows\n3,1\n4,0\n",
        "id,arm,y\n1,A,2\n2,A,3\n3,B,1\n4,B,0\n\nPrepared by,the trial office,\n",
    ],
)
def test_totals_and_notes_are_no_subjects(text):
    with pytest.warns(gm.FitWarning, match="skipped as a note, total"):
        assert read(text)["y"].tolist() == [2, 3, 1, 0]


def test_labels_that_look_like_totals_or_notes_are_kept():
    with no_warning("."):
        assert len(read("id,surgery,y\n1,Total,2\n2,Partial,3\n3,Total,5\n4,Total hip,\n")) == 4
        assert len(read("id,arm,y,x\nS1,Drug A,1,2\nS2,Drug B,0,1\nS3,Drug A,,\n")) == 3
        assert len(read("param,id,y\nTotal cholesterol,1,2\nMean arterial pressure,1,3\nHDL,2,4\n")) == 3
    with pytest.warns(gm.FitWarning, match="may be a total, but was kept"):
        assert len(read("surgery,id,y\nTotal,1,2\nPartial,2,3\nTotal,4,1\nPartial,5,7\n")) == 4


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("id,arm,y,,\n1,A,0,x,y\n2,B,1,x,y\n3,A,1,u,v\n", ["id", "arm", "y", "column 4", "column 5"]),
        ("id,arm,,\nS1,A,no,x\nS2,B,yes,x\nS3,A,no,u\n", ["id", "arm", "column 3", "column 4"]),
        ("A title\n,,arm,y\n1,1,A,0\n2,1,B,1\n3,2,A,1\n", ["column 1", "column 2", "arm", "y"]),
        ("# of visits,arm,y\n1,A,0\n2,B,1\n3,A,1\n", ["# of visits", "arm", "y"]),
        ("# made today, by us, for you\nid,arm,y\n1,A,0\n2,B,1\n3,A,1\n", ["id", "arm", "y"]),
        ("Trial 12,final,,\nid,2019,2020,2021\n1,5,6,7\n2,5,6,7\n3,1,1,1\n", ["id", "2019", "2020", "2021"]),
        ('"id","y"\n"1",7,0\n"2",8,NA\n"3",9,\n', ["column 1", "id", "y"]),
        ('"id" "y"\n"1" 7 0\n"2" 8 1\n"3" 9 1\n', ["column 1", "id", "y"]),
    ],
)
def test_the_first_patient_is_not_the_header(text, names):
    table = read(text)
    assert list(table) == names and len(table) == 3


def test_spreadsheet_errors_and_escapes_in_text():
    with pytest.warns(gm.FitWarning, match="column 'arm': 2 cells hold a spreadsheet's error.*first in line 4"):
        table = read("id,arm\n1,Active_x000D_\n2,Active\n3,#N/A\n4,#REF!\n")
    assert table["arm"].dropna().tolist() == ["Active", "Active"]


def test_lines_are_counted_through_quoted_line_ends_and_odd_quotes():
    for label in ('"two\nlines"', ' "two\nlines" '):
        with pytest.raises(gm.DataError, match="line 7: 3 cells"):
            read(f'Title\r\na,b\r\n1,{label}\r\n\r\n2,"x"\r\n3,4,5\r\n6,7\r\n')
    assert read('a,b\n1,5" tall\n2,"say ""no"""\n')["b"].tolist() == ['5" tall', 'say "no"']


def test_missing_values_by_column():
    table = read("age,score\n99,99\n30,-1.0\n", na_values={"score": [99, -1]})
    assert table["age"].tolist() == [99, 30] and table["score"].isna().all()
    with pytest.raises(gm.DataError, match="na_values= names 'scor'.*Did you mean 'score'"):
        read("age,score\n1,2\n", na_values={"scor": 9})


def test_fuzz_gives_a_table_or_a_data_error():
    pieces = [
        *'0123456789,,,;;\t\n\n\n\r  ""..-+e#*:|\'',
        *("Total", "NA", "id", "1,234", "1.234,5", "2024-01-31", "2024-13-45", "TRUE", "é", "−", "\u00a0", "\ufeff"),
        *("sep=;\n", "```", "\0", "inf", "007", "9" * 20, "#N/A", "Note: a", "_x000D_", "1e999", "\x1a"),
    ]
    rng, tables = random.Random(2020), 0
    for _ in range(FUZZ):
        text = list("id,arm,x\n1,A,0.5\n2,B,1.5\n3,A,\n" * rng.randint(0, 2))
        for _ in range(rng.randint(1, 6 if text else 40)):
            place = rng.randint(0, len(text))
            text[place : place + rng.randint(0, 2)] = [rng.choice(pieces)]
        options = rng.choice([{}, {}, {"decimal": ","}, {"sep": rng.choice(",; \té")}, {"na_values": ["0", "A"]}])
        try:
            table = read("".join(text).encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace"), **options)
        except gm.DataError:
            continue
        assert isinstance(table, pd.DataFrame) and len(table), text
        tables += 1
    assert tables > FUZZ / 5
