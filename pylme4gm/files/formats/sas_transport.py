"""SAS transport files, which have no row count and whose reader runs on past the end of a member."""

import re

import numpy as np

from pylme4gm.errors import DataError, listing, suggestion
from pylme4gm.files.source.read_request import ReadRequest

_RECORD = 80
_TEXT_TYPE = b"\0\2"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_NAMES = re.compile(rb"HEADER RECORD\*{7}NAM(?:ESTR|STV8) HEADER RECORD!{7}(\d{10})")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(  |V8)   HEADER RECORD!{7}([ \d]{15})")


def _chosen_member(request: ReadRequest) -> bytes:
    """The file with only the data set that sheet= names."""
    content = request.content
    starts = [match.start() for match in _MEMBER.finditer(content) if match.start() % _RECORD == 0]
    width = 32 if b"LIBV8" in content[:_RECORD] else 8
    names = [content[start + 2 * _RECORD + 8 :][:width].decode("latin-1").strip() for start in starts[:1000]]
    wanted = request.sheet
    if wanted is None and len(names) > 1:
        raise DataError(f"{request.name} holds the data sets {listing(names)}. Choose one with sheet=.")
    if wanted is None:
        return content
    folded = [name.casefold() for name in names]
    key = str(wanted).casefold()
    place = folded.index(key) if key in folded else int(key) if key.isdecimal() else len(names)
    if place >= len(names):
        raise DataError(
            f"sheet={wanted!r} is not in {request.name}, which has {listing(names)}.{suggestion(wanted, names)}"
        )
    member = content[starts[place] : [*starts, len(content)][place + 1]]
    # Files that were joined end to end repeat the library's header.
    return content[: starts[0]] + member.partition(content[:48])[0]


def _zeros_may_be_data(rows: bytes, zero_rows: int, widths: list[int]) -> bool:
    """Whether the rows of zeros that end a table of numbers are likelier to be data than padding."""
    length = sum(widths)
    earlier = np.frombuffer(rows, np.uint8)[: len(rows) - zero_rows * length].reshape(-1, length)
    # One column can well end in a 0, or in more of them than padding would hold.
    return not earlier.any(axis=1).all() or (len(widths) == 1 and not length < zero_rows * length < _RECORD)


def _without_nul_padding(rows: bytes, widths: list[int], has_text: bool, file: str) -> tuple[bytes, list[str]]:
    """The rows of a file that does not count them, and a note if it is unclear where they end.

    The format pads with blanks, but some programs use NULs, and the number 0 is NULs too.
    """
    length, end = sum(widths), len(rows.rstrip(b"\0"))
    count = -(-end // length)
    zero_rows = len(rows) // length - count
    if zero_rows <= 0:
        return rows, []
    zeros = f"{file} ends in NUL bytes that could be padding or {zero_rows:,} rows of zeros."
    remedy = "Check the number of rows, or export it as version 8, which stores that number."
    if not has_text and len(rows) % length == 0 and _zeros_may_be_data(rows, zero_rows, widths):
        return rows, [f"{zeros} They were kept as rows. {remedy}"]
    if end % _RECORD == 0 and not rows[end - end % length : end].strip(b" "):  # NULs after the blank padding
        count = end // length
    is_clear = has_text and len(rows) - count * length < _RECORD
    return rows[: count * length], [] if is_clear else [f"{zeros} They were taken as padding. {remedy}"]


def whole_member(request: ReadRequest) -> tuple[bytes, list[str]]:
    """The chosen member, padded with blanks, and any note on its padding.

    A whole file is 80-byte records, and its last row is followed by nothing but padding.
    """
    content = _chosen_member(request)
    damaged = DataError(
        f"{request.name} is a SAS transport file that is cut short or damaged. Copy or export it again."
    )
    names, header, member = _NAMES.search(content), _ROWS.search(content), _MEMBER.search(content)
    if not (names and header and member) or len(content) % _RECORD:
        raise damaged
    size = 136 if content[member.start() + 74 : member.start() + 78] == b"0136" else 140
    starts = range(names.start() + _RECORD, names.start() + _RECORD + size * min(int(names[1]), 10**5), size)
    widths = [int.from_bytes(content[start + 4 : start + 6], "big") for start in starts]
    has_text = any(content[start : start + 2] == _TEXT_TYPE for start in starts)
    length, first_row = sum(widths), header.start() + _RECORD
    if not length:
        raise damaged
    rows, notes = content[first_row:], list[str]()
    promised = int(header[2].split()[0]) if header[1] == b"V8" and header[2].strip() else 0
    if promised and not rows[promised * length :].strip(b" \0"):
        rows = rows[: promised * length]
    elif rows.endswith(b"\0"):
        rows, notes = _without_nul_padding(rows, widths, has_text, request.name)
    count, rest = divmod(len(rows), length)
    if rest >= _RECORD or rows[count * length :].strip(b" \0") or count < promised:
        raise damaged
    return b"".join((content[:first_row], rows, b" " * (-len(rows) % _RECORD))), notes
