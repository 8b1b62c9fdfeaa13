"""SAS transport files, which have no row count and whose reader runs on past the end of a member."""

import re

from pylme4gm.errors import DataError, listing, suggestion
from pylme4gm.files.reading import Reading

_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_NAMES = re.compile(rb"HEADER RECORD\*{7}NAM(?:ESTR|STV8) HEADER RECORD!{7}(\d{10})")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(  |V8)   HEADER RECORD!{7}([ \d]{15})")


def _chosen_member(reading: Reading) -> bytes:
    """The file with only that member in it."""
    content = reading.content
    starts = [found.start() for found in _MEMBER.finditer(content) if found.start() % _RECORD == 0]
    width = 32 if b"LIBV8" in content[:_RECORD] else 8
    names = [content[start + 2 * _RECORD + 8 :][:width].decode("latin-1").strip() for start in starts[:1000]]
    wanted = reading.sheet
    if wanted is None and len(names) > 1:
        raise DataError(f"{reading.name} holds the data sets {listing(names)}. Choose one with sheet=.")
    if wanted is None:
        return content
    folded = [name.casefold() for name in names]
    place = (
        folded.index(str(wanted).casefold())
        if str(wanted).casefold() in folded
        else int(wanted)
        if str(wanted).isdecimal()
        else len(names)
    )
    if place >= len(names):
        raise DataError(
            f"sheet={wanted!r} is not in {reading.name}, which has {listing(names)}.{suggestion(wanted, names)}"
        )
    member = content[starts[place] : [*starts, len(content)][place + 1]]
    # Files that were joined end to end repeat the library's header.
    return content[: starts[0]] + member.partition(content[:48])[0]


def whole_member(reading: Reading) -> bytes:
    """A whole file is 80-byte records, and its last row is followed by nothing but fewer than 80 blanks."""
    content = _chosen_member(reading)
    names, rows, member = _NAMES.search(content), _ROWS.search(content), _MEMBER.search(content)
    whole = False
    if names and rows and member and len(content) % _RECORD == 0:
        size = 136 if content[member.start() + 74 : member.start() + 78] == b"0136" else 140
        starts = range(names.start() + _RECORD + 4, names.start() + _RECORD + size * min(int(names[1]), 10**5), size)
        length = sum(int.from_bytes(content[start : start + 2], "big") for start in starts)
        count, rest = divmod(len(content) - rows.start() - _RECORD, max(length, 1))
        promised = int(rows[2].split()[0]) if rows[1] == b"V8" and rows[2].strip() else 0
        whole = rest < _RECORD and not content[len(content) - rest :].strip(b" \0") and count >= promised
    if not whole:
        raise DataError(
            f"{reading.name} is a SAS transport file that is cut short or damaged. Copy or export it again."
        )
    return content
