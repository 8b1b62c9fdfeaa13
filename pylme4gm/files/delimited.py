"""CSV and its relatives: the encoding, the separator, and the rows."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from pylme4gm.errors import DataError
from pylme4gm.files.cells import Reading, build_table, find_header

# UTF-32's marks come first, because the little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SEPARATORS = ("\t", ";", ",", "|")
_BINARY = re.compile("[\x01-\x08\x0e-\x19]")
_CODE_FENCE = re.compile(r"\A\s*```\w*(?=[\r\n])|(?<=[\r\n])```\s*\Z")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\r?\n')


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > len(head) / 4:
            return encoding
    return None


def _legacy_text(content: bytes, reading: Reading) -> tuple[str, str]:
    """Code pages agree on digits, so a wrong guess can misspell a label but not change a number."""
    encoding = "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    mixed = content.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[^\x00-\x7f]", mixed)) > 4 * len(stray.findall(mixed)):
        # UTF-8 with a few cells typed in another editor. Reading all of it as a code page would split labels.
        text = stray.sub(lambda found: bytes([ord(found[0]) - 0xDC00]).decode("cp1252", "replace"), mixed)
        reading.notes.append(f"{reading.name} is UTF-8 but for a few characters, which were read as cp1252.")
        return text, "utf-8"
    text = content.decode(encoding)
    sample = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)[0]
    reading.notes.append(
        f"{reading.name} is not UTF-8 and was read as {encoding}. If {sample!r} looks wrong, set encoding=."
    )
    return text, encoding


def _decode(content: bytes, reading: Reading) -> str:
    encoding = reading.encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not known. Give a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise DataError(
                f"{reading.name} is not {encoding} text ({error}). Set encoding= to the right one."
            ) from None
        text, encoding = _legacy_text(content, reading)
    if _BINARY.search(text[:4096]):
        raise DataError(f"{reading.name} is not a text table, nor another format that can be read. Save it as CSV.")
    reading.found["encoding"] = encoding or "utf-8"
    return text.lstrip("\ufeff").replace("\0", "")  # fixed-width exports pad with NUL


def _reader(text: str, sep: str, strict: bool) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True, strict=strict)


def _agreement(text: str, sep: str) -> tuple[float, int]:
    """The share of rows that `sep` splits into as many cells as the header, and that number."""
    try:
        rows = [row for row in islice(_reader(text, sep, strict=False), 200) if row]
    except csv.Error:
        return 0, 0
    header = find_header(rows)
    if header is None or len(rows[header]) < 2:
        return 0, 0
    width, count = Counter(map(len, rows[header:])).most_common(1)[0]
    fits = width > 1 and width - len(rows[header]) in (0, 1)
    return round(count / len(rows), 1) * (1 if fits else 0.5), width


def _separator(text: str) -> str:
    head = text[:200_000]
    scores = {sep: _agreement(head, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] == 0:
        return " " if _agreement(head, " ")[0] > 0.8 else ","
    return best


def _rows(text: str, sep: str, reading: Reading) -> tuple[list[list[str]], list[int]]:
    # Strict reading finds a quote that is never closed, but would refuse a space after a closing one.
    blanks = " \t".replace(sep, "")
    text = re.sub(rf'"[{blanks}]+(?={re.escape(sep)}|\r|\n|\Z)', '"', text)
    reader = _reader(text, sep, strict=True)
    rows, lines, line = [], [], 1
    try:
        for row in reader:
            rows.append(row)
            lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{reading.name}, line {line}: a quote is not closed properly ({error}). Correct it.") from None
    return rows, lines


def read_delimited(content: bytes, reading: Reading) -> pd.DataFrame:
    text = _decode(content, reading).rstrip("\x1a")
    if text.lstrip().startswith("```"):
        text = _CODE_FENCE.sub("", text)
    if hint := _EXCEL_HINT.match(text):
        reading.sep = reading.sep or hint[1]
        text = "\n" + text[hint.end() :]
    reading.sep = reading.found["sep"] = reading.sep or _separator(text)
    return build_table(*_rows(text, reading.sep, reading), reading)
