"""Text whose values are parted by tabs in some places and by spaces in others."""

import re
from itertools import islice

from pylme4gm.files.typed_cells.decimal_mark import looks_numeric
from pylme4gm.files.typed_cells.header import SAMPLE_ROWS, find_header

_LEAST_AGREEMENT = 0.8  # the share of rows that blanks must split as they split the header
_MISSING = ("", ".", "NA", "N/A", "NaN", "nan", "null", "#N/A")
_QUOTED_OR_TAB = re.compile(rb'(?<!\S)((?:"[^"]*")+)|\t')
_WORD = re.compile(r'(?:"[^"]*")+(?![^ \t\r])|[^ \t\r]+')
_QUOTED = re.compile(r'"[^"]*"')


def tabs_as_spaces(content: bytes) -> bytes:
    """The text with a space for each tab that is not in a quoted value."""
    if b'"' not in content:
        return content.replace(b"\t", b" ")
    return _QUOTED_OR_TAB.sub(lambda match: match[1] or b" ", content)


def with_tabs_only(content: bytes, width: int) -> bytes:
    """The text with one tab between the words of each line that has `width` of them.

    Other lines keep their tabs, so that an empty cell moves no value to another column.
    """
    lines = content.decode().split("\n")
    return "\n".join(
        "\t".join(words) if len(words := _WORD.findall(line)) == width else line for line in lines
    ).encode()


def _sample_lines(content: bytes, head: str) -> list[str]:
    """The first lines, and some later ones that have a space and fewer tabs than the last of those."""
    lines = [line for line in head.split("\n")[:SAMPLE_ROWS] if line.strip()]
    tabs = lines[-1].count("\t") if lines else 0
    if not tabs or content.count(b"\t") >= tabs * content.count(b"\n"):
        return lines
    short = re.compile(rb"\n(?=[^\n ]* )(?!(?:[^\t\n]*\t){%d})([^\n]+)" % tabs)
    start = len("\n".join(head.split("\n")[:SAMPLE_ROWS]).encode())
    return lines + [match[1].decode() for match in islice(short.finditer(content, start), SAMPLE_ROWS // 10)]


def _spaces_part_numbers(rows: list[list[str]]) -> bool:
    """Whether a column has a lone number in one row and more in another, or several numbers in all.

    Labels such as "Week 2" and groups of thousands do neither.
    """
    for column in zip(*rows, strict=False):
        cells = [cell.strip() for cell in column if cell.strip() not in _MISSING]
        parted = [cell.split() for cell in cells if " " in cell and not looks_numeric(cell)]
        all_numbers = all(looks_numeric(word) for words in parted for word in words)
        if parted and (all_numbers or any(map(looks_numeric, cells))):
            return True
    return False


def mixed_width(content: bytes, head: str, sep: str) -> int | None:
    """The number of columns, if runs of tabs and spaces make a better table than the detected `sep` does."""
    if b"\t" not in content or b" " not in content:
        return None
    lines = _sample_lines(content, head)
    rows = [_WORD.findall(line) for line in lines]
    tabbed = [_QUOTED.sub("text", line).split("\t") for line in lines]
    header = find_header(rows)
    if header is None or len(rows[header]) < 2 or (sep not in " \t" and sep in lines[header]):
        return None
    if looks_numeric(rows[header][0]) or any(len(row) > 1 for row in tabbed[:header]):
        return None  # the names are above that row, and parted by tabs
    width = len(rows[header])
    names, *body = tabbed[header:]
    by_blanks = [row for row in rows[header + 1 :] if len(row) == width]
    by_tabs = sum(len(row) == len(names) for row in body)
    by_either = sum(width in map(len, splits) for splits in zip(rows[header + 1 :], body, strict=True))
    if not by_blanks or by_either < _LEAST_AGREEMENT * len(body):
        return None
    if len(names) > 1 and by_tabs >= by_either and not _spaces_part_numbers(body):
        return None
    split_anew = (
        len(words) == width and (len(cells) != width or not all(map(str.strip, cells)))
        for words, cells in zip(rows[header:], tabbed[header:], strict=True)
    )
    if not any(split_anew):
        return None
    # A label with a space can make up for an empty cell, but it then puts a word among numbers.
    columns = zip(*by_blanks, strict=True)
    is_typed = all(len({looks_numeric(cell) for cell in column if cell not in _MISSING}) < 2 for column in columns)
    return width if is_typed else None
