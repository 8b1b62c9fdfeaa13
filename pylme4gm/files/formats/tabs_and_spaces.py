"""Text whose values are separated by tabs in some places and by spaces in others."""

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
    """The first lines, and some later ones in which a space may stand for a tab: they have too few tabs."""
    lines = [line for line in head.split("\n")[:SAMPLE_ROWS] if line.strip()]
    tabs = lines[-1].count("\t") if lines else 0
    if not tabs or content.count(b"\t") >= tabs * content.count(b"\n"):
        return lines
    short = re.compile(rb"\n(?=[^\n ]* )(?!(?:[^\t\n]*\t){%d})([^\n]+)" % tabs)
    start = len("\n".join(head.split("\n")[:SAMPLE_ROWS]).encode())
    return lines + [match[1].decode() for match in islice(short.finditer(content, start), SAMPLE_ROWS // 10)]


def _spaces_separate_numbers(rows: list[list[str]]) -> bool:
    """Whether a space inside these tab-separated cells stands between two values.

    It does if a column's cells with spaces are all numbers ("1 2"), or if its other cells are lone numbers. A column
    of labels such as "Week 2", or of thousands such as "1 234", is neither.
    """
    for column in zip(*rows, strict=False):
        cells = [cell.strip() for cell in column if cell.strip() not in _MISSING]
        parted = [cell.split() for cell in cells if " " in cell and not looks_numeric(cell)]
        all_numbers = all(looks_numeric(word) for words in parted for word in words)
        if parted and (all_numbers or any(map(looks_numeric, cells))):
            return True
    return False


def _blanks_split_better(by_blanks: list[list[str]], by_tabs: list[list[str]]) -> bool:
    """Whether lines make a better table split at all blanks than at tabs alone. Each list starts at the header."""
    width, tab_width = len(by_blanks[0]), len(by_tabs[0])
    body = list(zip(by_blanks[1:], by_tabs[1:], strict=True))
    fitting = sum(width in (len(words), len(cells)) for words, cells in body)
    if fitting < _LEAST_AGREEMENT * len(body):
        return False
    tabs_suffice = tab_width > 1 and sum(len(cells) == tab_width for _, cells in body) >= fitting
    if tabs_suffice and not _spaces_separate_numbers(by_tabs[1:]):
        return False
    # Some line must be whole by blanks, and short or gapped by tabs.
    return any(
        len(words) == width and (len(cells) != width or not all(map(str.strip, cells)))
        for words, cells in zip(by_blanks, by_tabs, strict=True)
    )


def _columns_keep_one_type(rows: list[list[str]]) -> bool:
    """Whether no column mixes words and numbers, as one does if a label with a space makes up for an empty cell."""
    columns = zip(*rows, strict=True)
    return all(len({looks_numeric(cell) for cell in column if cell not in _MISSING}) < 2 for column in columns)


def mixed_width(content: bytes, head: str, sep: str) -> int | None:
    """The number of columns if both tabs and spaces separate the values; None if the detected `sep` should stand.

    A sample of lines is split both ways: at every run of blanks, and at tabs alone. Blanks win if they find the
    header, make the better table, and put no word among numbers. `head` is the start of `content`, as text.
    """
    if b"\t" not in content or b" " not in content:
        return None
    lines = _sample_lines(content, head)
    by_blanks = [_WORD.findall(line) for line in lines]
    by_tabs = [_QUOTED.sub("text", line).split("\t") for line in lines]
    header = find_header(by_blanks)
    if header is None or len(by_blanks[header]) < 2 or (sep not in " \t" and sep in lines[header]):
        return None
    if looks_numeric(by_blanks[header][0]) or any(len(cells) > 1 for cells in by_tabs[:header]):
        return None  # the real header is above that row, and is separated by tabs
    width = len(by_blanks[header])
    whole_rows = [words for words in by_blanks[header + 1 :] if len(words) == width]
    is_mixed = whole_rows and _blanks_split_better(by_blanks[header:], by_tabs[header:])
    return width if is_mixed and _columns_keep_one_type(whole_rows) else None
