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
from pylme4gm.files.source.read_request import Provenance, ReadRequest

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
    """The path of a file that exists; otherwise an error that suggests a near name."""
    path = Path(source).expanduser()
    if os.path.isdir(path):
        raise DataError(f"{str(source)!r} is a folder. Give a file.")
    if not os.path.exists(path):
        siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        raise DataError(f"There is no file {str(source)!r}.{suggestion(path.name, siblings) or ' Check the path.'}")
    return path


def _read_all(stream: IO[Any], request: ReadRequest, most: float = float("inf")) -> bytes | None:
    """The stream's bytes, with text as UTF-8; None if there are more than `most`."""
    kept, size = io.BytesIO(), 0
    while piece := stream.read(_PIECE):
        if isinstance(piece, str):
            piece = piece.encode()
        size += len(piece)
        request.check_size(size)
        if size <= most:
            kept.write(piece)
    return kept.getvalue() if size <= most else None


def _only_member(archive: zipfile.ZipFile, request: ReadRequest) -> str:
    """The name of the one table in a zip archive."""
    names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
    tables = [name for name in names if not name.lower().endswith(_DOCUMENTS)] or names
    if len(tables) != 1:
        held = f"the files {listing(tables)}" if tables else "no file"
        raise DataError(f"{request.name} is a zip archive with {held}. Extract the one table and give that.")
    return tables[0]


def _decompressed(content: bytes, request: ReadRequest) -> tuple[bytes | None, Provenance]:
    """What one layer of compression holds, or None if there is no layer; and the member's name, if it is a zip."""
    for signature, opened in _COMPRESSIONS.items():
        if re.match(signature, content):
            small = _read_all(opened(io.BytesIO(content)), request, _KEPT_UNCOUNTED)
            return _read_all(opened(io.BytesIO(content)), request) if small is None else small, {}
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None, {}
    with request.damage_reported("a workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        request.check_size(sum(member.file_size for member in archive.infolist()))
        if any(mark in archive.namelist() for mark in _PACKAGE_MARKS):
            return None, {}
        name = _only_member(archive, request)
        return _read_all(archive.open(name), request), {"member": name}


def _stamp(path: str | os.PathLike[str]) -> list[Any]:
    """The path, size and time of change, by which to tell later that a file is still the same."""
    status = os.stat(path)
    return [os.path.abspath(path), status.st_size, status.st_mtime_ns]


def _stored_bytes(source: Source, request: ReadRequest) -> tuple[bytes, Provenance, bool]:
    """The source's bytes as they are stored, its path and hash, and whether it is a file opened as text."""
    provenance: Provenance = {}
    if isinstance(source, str | os.PathLike) and source != "-":
        path, is_text = existing_file(source), False
        request.check_size(path.stat().st_size)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else _read_all(file, request) or b""
        provenance["path"] = os.fspath(source)
        if path.is_file() and len(content) > _HASHED_AT_ONCE:
            return content, provenance | {"stamp": _stamp(path)}, is_text
    else:
        stream: Any = sys.stdin.buffer if source == "-" else source
        is_text = isinstance(stream.read(0), str)
        content = _read_all(stream, request) or b""
    return content, provenance | {"sha256": hashlib.sha256(content).hexdigest()}, is_text


def load(source: Source, request: ReadRequest) -> tuple[io.BytesIO, Provenance, bool]:
    """The source's bytes once decompressed, where they came from, and whether it is a file opened as text."""
    try:
        content, provenance, is_text = _stored_bytes(source, request)
        for _ in range(limits.INPUT_LAYERS + 1):
            inner, member = _decompressed(content, request)
            if inner is None:
                return io.BytesIO(content), provenance, is_text
            content, provenance = inner, provenance | member
        raise DataError(f"{request.name} is compressed over {limits.INPUT_LAYERS} times. Extract the table.")
    except UnicodeError as error:
        raise DataError(
            f"{request.name} was opened as text in the wrong encoding ({error}). Give its path, or open it with 'rb'."
        ) from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot read {request.name}: {error}. Check that it is whole and readable.") from error


def sha256_of(source: Mapping[str, Any]) -> str | None:
    """The hash of a file as it was read; None if it has changed or gone since."""
    if "stamp" not in source:
        return source.get("sha256")
    path = source["stamp"][0]
    if not os.path.isfile(path) or _stamp(path) != list(source["stamp"]):
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def described(path: str) -> dict[str, Any]:
    """The provenance of an input that is not a table, for a report."""
    return {"format": "other", "path": path, "stamp": _stamp(existing_file(path))}
