"""The report as RTF, through rtflite."""

from collections.abc import Sequence
from typing import Any

from pylme4gm.errors import require
from pylme4gm.report.efficacy import EfficacyTable

_WIDTH = 9.5  # inches, between the margins of a landscape page
_POINTS, _SMALL = 9, 8


def escaped(text: str) -> str:
    """rtflite passes braces and backslashes through as code, and writes only some other characters rightly."""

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


def _body(table: EfficacyTable) -> tuple[list[list[str]], list[str], list[int]]:
    """Each row's cells, its text's format, and its indent in twips."""
    blank, rows, formats, indents = [""] * len(table.columns), [], [], []
    for block in table.blocks:
        lines = [(block.section, "b", 0), (block.heading, "i", 0)]
        for text, style, indent in (line for line in lines if line[0]):
            rows.append([text, *blank])
            formats.append(style)
            indents.append(indent)
        rows += block.rows
        formats += [""] * len(block.rows)
        indents += [180 * bool(block.heading)] * len(block.rows)
    return rows, formats, indents


def rtf_text(titles: Sequence[str], table: EfficacyTable, notes: Sequence[str], foot: Sequence[str]) -> str:
    rtflite, polars = (require(name, "rtf", "An RTF report") for name in ("rtflite", "polars"))
    rows, formats, indents = _body(table)
    count = len(table.columns)
    shared: dict[str, Any] = {
        "col_rel_width": [min(2.6, 1.0 + 0.4 * count), *[1.0] * count],
        "text_justification": ["l", *["c"] * count],
        "text_font_size": [_POINTS],
        "text_convert": [False],
        "border_left": [""],
        "border_right": [""],
    }
    small: dict[str, Any] = {
        "text_font_size": [_SMALL],
        "text_convert": [False],
        "text_justification": ["l"],
        "as_table": False,
    }
    heads = [escaped(table.stub), *(f"{escaped(name)}\\line (N = {size})" for name, size in table.columns)]
    document = rtflite.RTFDocument(
        df=polars.DataFrame(
            [list(map(escaped, row)) for row in rows], schema=[f"c{k}" for k in range(count + 1)], orient="row"
        ),
        # The word processor breaks the pages, since only it knows how the text wraps.
        rtf_page=rtflite.RTFPage(
            orientation="landscape",
            nrow=10**7,
            col_width=_WIDTH,
            margin=[0.75, 0.75, 0.9, 0.75, 0.5, 0.5],
            border_first="single",
            border_last="single",
        ),
        rtf_page_header=rtflite.RTFPageHeader(text="Page \\chpgn", text_font_size=[_SMALL]),
        rtf_title=rtflite.RTFTitle(text=list(map(escaped, titles)), text_convert=[False], text_font_size=[11]),
        rtf_column_header=rtflite.RTFColumnHeader(text=heads, text_format=["b"], border_bottom=["single"], **shared),
        rtf_body=rtflite.RTFBody(
            text_format=[[style] * (count + 1) for style in formats],
            text_indent_left=[[indent, *[0] * count] for indent in indents],
            border_top=[["single" if style == "b" else ""] * (count + 1) for style in formats],
            **shared,
        ),
        rtf_footnote=rtflite.RTFFootnote(text=list(map(escaped, notes)), **small),
        rtf_source=rtflite.RTFSource(text=list(map(escaped, foot)), **small),
    )
    # The first row repeats on each page, and no row is split across two.
    return (
        str(document.rtf_encode()).replace("\n\\trowd", "\n\\trowd\\trkeep").replace("\n\\trowd", "\n\\trowd\\trhdr", 1)
    )
