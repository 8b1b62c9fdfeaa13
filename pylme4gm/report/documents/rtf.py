"""The report as RTF, through rtflite."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from pylme4gm.errors import require
from pylme4gm.report.documents.pagination import (
    INDENT,
    LEADING,
    NOTE_SIZE,
    TABLE_SIZE,
    TITLE_SIZE,
    WIDTH,
    Page,
    column_shares,
    paginate,
)
from pylme4gm.report.efficacy.efficacy_table import EfficacyTable

_TWIPS = 20  # in a point
_FORMATS = {"section": "b", "heading": "i", "result": ""}
_LAST_IN_TIMES = "\u04ff"  # Latin, Greek and Cyrillic; a later character is taken to be a full em wide


def escaped(text: str) -> str:
    """The text as ASCII RTF. rtflite would pass braces and backslashes as code, and miswrite other characters."""

    def plain(character: str) -> str:
        if character in "\\{}":
            return "\\" + character
        if character <= "~":
            return character if character >= " " else " "
        units = character.encode("utf-16-be", "surrogatepass")
        return "".join(
            f"\\uc1\\u{int.from_bytes(units[k : k + 2], 'big', signed=True)}?" for k in range(0, len(units), 2)
        )

    return "".join(map(plain, text))


def _escaped_lines(lines: Sequence[str]) -> str:
    return "\\line ".join(map(escaped, lines))


@cache
def _character_width(character: str) -> float:
    """The character's width, in ems of Times New Roman."""
    if not " " <= character <= _LAST_IN_TIMES:
        return 1.0
    rtflite = require("rtflite", "rtf", "An RTF report")
    return float(rtflite.get_string_width(character, font=1, font_size=100, unit="px")) / 100


def _page_document(titles: Sequence[str], table: EfficacyTable, page: Page, numbering: str) -> str:
    """One page, as an RTF document of its own."""
    rtflite, polars = (require(name, "rtf", "An RTF report") for name in ("rtflite", "polars"))
    count = len(table.columns)
    shared: dict[str, Any] = {
        "col_rel_width": column_shares(table),
        "text_justification": ["l", *["c"] * count],
        "text_font_size": [TABLE_SIZE],
        "text_convert": [False],
        "border_left": [""],
        "border_right": [""],
    }
    heads = [escaped(table.stub), *map(_escaped_lines, table.headings)]
    footnote = page.notes and rtflite.RTFFootnote(
        text=list(map(escaped, page.notes)),
        text_font_size=[NOTE_SIZE],
        text_convert=[False],
        text_justification=["l"],
        as_table=False,
    )
    document = rtflite.RTFDocument(
        df=polars.DataFrame(
            [[_escaped_lines(cell.split("\n")) for cell in row.cells] for row in page.rows],
            schema=[f"c{k}" for k in range(count + 1)],
            orient="row",
        ),
        rtf_page=rtflite.RTFPage(
            orientation="landscape",
            nrow=10**7,
            col_width=WIDTH / 72,
            margin=[0.75, 0.75, 0.9, 0.75, 0.5, 0.5],
            border_first="single",
            border_last="single",
        ),
        rtf_page_header=rtflite.RTFPageHeader(text=numbering, text_font_size=[NOTE_SIZE]),
        rtf_title=rtflite.RTFTitle(text=list(map(escaped, titles)), text_convert=[False], text_font_size=[TITLE_SIZE]),
        rtf_column_header=rtflite.RTFColumnHeader(text=heads, text_format=["b"], border_bottom=["single"], **shared),
        rtf_body=rtflite.RTFBody(
            text_format=[[_FORMATS[row.kind]] * (count + 1) for row in page.rows],
            text_indent_left=[[_TWIPS * INDENT * row.indented, *[0] * count] for row in page.rows],
            border_top=[["single" if row.kind == "section" else ""] * (count + 1) for row in page.rows],
            **shared,
        ),
        rtf_footnote=footnote or None,
    )
    # Should an edit make the page overflow, its first row repeats, and no row is split.
    return (
        str(document.rtf_encode()).replace("\n\\trowd", "\n\\trowd\\trkeep").replace("\n\\trowd", "\n\\trowd\\trhdr", 1)
    )


def rtf_text(titles: Sequence[str], table: EfficacyTable, notes: Sequence[str]) -> str:
    """The document. Every page has the titles, the column headings and "Page x of y"."""
    pages = paginate(titles, table, notes, _character_width)
    numbering = f"Page \\chpgn  of {{\\field{{\\*\\fldinst NUMPAGES }}{{\\fldrslt {len(pages)}}}}}"
    parts: list[str] = []
    for page in pages:
        document = _page_document(titles, table, page, numbering).rstrip().removesuffix("}")
        # The title is the first paragraph that starts a line. What comes before it sets up the document.
        preamble, title_start, body = document.partition("\n{\\pard")
        parts += [title_start, "\\pagebb", body] if parts else [preamble, title_start, body]
    # Exact line spacing keeps to the measured heights, whichever font supplies a character.
    return re.sub(
        r"\\q[lc]\\fs(\d+)",
        lambda paragraph: f"\\sl-{round(int(paragraph[1]) / 2 * LEADING * _TWIPS)}\\slmult0{paragraph[0]}",
        "".join(parts) + "}\n",
    )
