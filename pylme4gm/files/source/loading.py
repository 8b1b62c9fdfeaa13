"""Getting a source's bytes, expanded, within the limit on their size."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

from pylme4gm import limits
from pylme4gm.errors import DataError, listing, suggestion
from pylme4gm.files.source.read_request import ReadRequest

Source = str | os.PathLike[str] | IO[Any]

_PIECE = 2**22
_KEPT_UNCOUNTED = 2**28  # past this, a compressed file is measured before any more of it is kept
_HASHED_AT_ONCE = 2**23  # a larger file is hashed only if a report asks, because that takes as long as parsing it
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_PACKAGE_MARKS = ("[Content_Types].xml", "mimetype", "xl/workbook.xml")  # of a workbook or other office document
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.|Thumbs\.db$|desktop\.ini$|(README|LICEN[CS]E)[^/]*$)|/$", re.IGNORECASE)
_DOCUMENTS = (".pdf", ".md", ".doc", ".docx", ".html", ".xml", ".xsl", ".png")


def existing_file(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if os.path.isdir(path):
        raise DataError(f"{str(source)!r} is a folder. Give a file.")
    if not os.path.exists(path):
        siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        raise DataError(f"There is no file {str(source)!r}.{suggestion(path.name, siblings) or ' Check the path.'}")
    return path


def _drained(stream: IO[Any], reading: ReadRequest, most: float = float("inf")) -> bytes | None:
    """None if there is more than `most`."""
    kept, size = io.BytesIO(), 0
    while piece := stream.read(_PIECE):
        if isinstance(piece, str):
            piece, reading.encoding, reading.was_decoded = piece.encode(), "utf-8", True
        size += len(piece)
        reading.check_size(size)
        if size <= most:
            kept.write(piece)
    return kept.getvalue() if size <= most else None


def _only_member(archive: zipfile.ZipFile, reading: ReadRequest) -> str:
    names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
    tables = [name for name in names if not name.lower().endswith(_DOCUMENTS)] or names
    if len(tables) != 1:
        held = f"the files {listing(tables)}" if tables else "no file"
        raise DataError(f"{reading.name} is a zip archive with {held}. Extract the one table and give that.")
    return tables[0]


def _unwrapped(content: bytes, reading: ReadRequest) -> bytes | None:
    """What one layer of compression holds, or None if there is none."""
    for signature, opened in _COMPRESSIONS.items():
        if re.match(signature, content):
            small = _drained(opened(io.BytesIO(content)), reading, _KEPT_UNCOUNTED)
            return _drained(opened(io.BytesIO(content)), reading) if small is None else small
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    with reading.damage_reported("a workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        reading.check_size(sum(member.file_size for member in archive.infolist()))
        if any(mark in archive.namelist() for mark in _PACKAGE_MARKS):
            return None
        reading.found["member"] = _only_member(archive, reading)
        return _drained(archive.open(reading.found["member"]), reading)


def _stamp(path: str | os.PathLike[str]) -> list[Any]:
    status = os.stat(path)
    return [os.path.abspath(path), status.st_size, status.st_mtime_ns]


def load(source: Source, reading: ReadRequest) -> None:
    try:
        if isinstance(source, str | os.PathLike) and source != "-":
            path = existing_file(source)
            reading.check_size(path.stat().st_size)
            with path.open("rb") as file:
                content = file.read() if path.is_file() else _drained(file, reading)
            reading.found["path"] = os.fspath(source)
            if path.is_file() and len(content or b"") > _HASHED_AT_ONCE:
                reading.found["stamp"] = _stamp(path)
        else:
            content = _drained(sys.stdin.buffer if source == "-" else source, reading)  # type: ignore[arg-type]
        assert content is not None
        if "stamp" not in reading.found:
            reading.found["sha256"] = hashlib.sha256(content).hexdigest()
        for _ in range(limits.INPUT_LAYERS + 1):
            reading.content, content = content, _unwrapped(content, reading)
            if content is None:
                return
        raise DataError(f"{reading.name} is compressed over {limits.INPUT_LAYERS} times. Extract the table.")
    except UnicodeError as error:
        raise DataError(
            f"{reading.name} was opened as text in the wrong encoding ({error}). Give its path, or open it with 'rb'."
        ) from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot read {reading.name}: {error}. Check that it is whole and readable.") from error


def sha256_of(source: Mapping[str, Any]) -> str | None:
    """Of the file as it was read. None if it has changed or gone since."""
    if "stamp" not in source:
        return source.get("sha256")
    path = source["stamp"][0]
    if not os.path.isfile(path) or _stamp(path) != list(source["stamp"]):
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def described(path: str) -> dict[str, Any]:
    """What a report says of an input that is no table."""
    return {"format": "other", "path": path, "stamp": _stamp(existing_file(path))}
