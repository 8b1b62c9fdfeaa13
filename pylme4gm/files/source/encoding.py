"""The encoding of a text file, and its content as UTF-8."""

import codecs
import re

from pylme4gm.errors import DataError
from pylme4gm.files.source.read_request import ReadRequest
from pylme4gm.notices import add_warning

# UTF-32's marks come first, because the little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY = re.compile(b"[\x01-\x08\x0e-\x19]")
_PIECE = 2**22


def _marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, show."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > len(head) / 4:
            return encoding
    return None


def warn_of_code_page(encoding: str, text: str, request: ReadRequest) -> None:
    first = re.search(r"[^\x00-\x7f]", text)
    near = text[max(0, first.start() - 20) : first.end() + 20] if first else ""
    sample = [*re.findall(r"\w*[^\x00-\x7f]\w*", near), "a label"][0]
    add_warning(f"{request.name} is not UTF-8 and was read as {encoding}. If {sample!r} looks wrong, set encoding=.")


def _legacy_text(content: bytes, request: ReadRequest) -> tuple[str, str]:
    """The text of a file that is not UTF-8, and its guessed encoding.

    Code pages agree on digits, so a wrong guess can misspell a label but not change a number.
    """
    encoding = "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    mixed = content.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[^\x00-\x7f]", mixed)) > 4 * len(stray.findall(mixed)):
        # UTF-8 with a few cells typed in another editor. Reading all of it as a code page would split labels.
        text = stray.sub(lambda match: bytes([ord(match[0]) - 0xDC00]).decode("cp1252", "replace"), mixed)
        add_warning(f"{request.name} is UTF-8 but for a few characters, which were read as cp1252.")
        return text, "utf-8"
    text = content.decode(encoding)
    warn_of_code_page(encoding, text, request)
    return text, encoding


def known_encoding(name: object) -> str:
    """Python's standard name for a text encoding."""
    try:
        b"a\0\0\0".decode(name, "replace")  # type: ignore[arg-type]
        return codecs.lookup(str(name)).name
    except (LookupError, TypeError, ValueError):
        raise DataError(f"encoding={name!r} is not known. Give a name such as 'utf-8' or 'cp1252'.") from None


def _as_utf8(content: bytes, encoding: str) -> bytes:
    if known_encoding(encoding) not in ("utf-8", "utf-8-sig"):
        return content.decode(encoding).encode()
    if not content.isascii():
        decoder = codecs.getincrementaldecoder("utf-8")()
        for start in range(0, len(content), _PIECE):
            decoder.decode(content[start : start + _PIECE], final=start + _PIECE >= len(content))
    return content


def to_utf8(request: ReadRequest) -> tuple[bytes, str]:
    """The request's content as UTF-8, and the encoding that it had. The request's stream is closed."""
    content = request.take_content()
    encoding = request.encoding or _marked_encoding(content)
    try:
        content = _as_utf8(content, encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise DataError(
                f"{request.name} is not {encoding} text ({error}). Set encoding= to the right one."
            ) from None
        text, encoding = _legacy_text(content, request)
        content = text.encode()
    if _BINARY.search(content[:4096]):
        raise DataError(f"{request.name} is not a text table, nor another format that can be read. Save it as CSV.")
    while content.startswith(codecs.BOM_UTF8):
        content = content[3:]
    return content.replace(b"\0", b""), encoding or "utf-8"  # fixed-width exports pad with NUL
