"""Telling a file's format from its content."""

import io
import re
import zipfile
from pathlib import Path

from pylme4gm.errors import DataError
from pylme4gm.files.source.read_request import ReadRequest

_READABLE = {
    "parquet": rb"PAR1[^\w,; ]",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "rds": rb"[XB]\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
    "rdata": rb"RD[XAB][23]\r?\n",
    "xls": rb"\xd0\xcf\x11\xe0",
    "json": rb"""(\xef\xbb\xbf)?\s*(\{\s*("[^"\n]*"\s*:|\})|\[\s*([{\[]|\]\s*$|("[^"\n]*"|-?[\d.]+)\s*(,|\]\s*$)))""",
}
_UNREADABLE = {
    "an SPSS portable file": rb"(?s).{0,120}(SPSS PORT FILE|\xe2\xd7\xe2\xe2\x40\xd7\xd6\xd9\xe3)",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a SAS catalogue": rb"\0{12}\xc2\xea\x81\x63",
    "a PDF document": rb"%PDF-",
    "an RTF document": rb"\{\\rtf",
    "an HTML or XML document": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table[ >]|head>|body[ >]|meta )",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb"(?s).{257}ustar[\0 ]",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "compressed with LZ4": rb"\x04\x22\x4d\x18",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb"(?s).{8}DUCK[\0-\x7f]\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "an Arrow or Feather file": rb"ARROW1\0|FEA1[^\w,; ]",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
}
_BINARY_SUFFIXES = (".rds", ".rda", ".rdata", ".parquet", ".xpt", ".sas7bdat", ".dta", ".sav", ".xlsx", ".ods")


def _office_format(content: bytes) -> str | None:
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = archive.namelist()
    if "mimetype" in names and b"spreadsheet" in archive.open("mimetype").read(200):
        return "ods"
    return "xlsb" if "xl/workbook.bin" in names else "xlsx" if any(name.startswith("xl/") for name in names) else None


def format_of(content: bytes, file_name: str, request: ReadRequest) -> str:
    """The format that the first bytes show, or "text". The name serves only to notice a damaged file."""
    head = content[:4096]
    kind = next((kind for kind, signature in _READABLE.items() if re.match(signature, head)), None)
    unreadable = next((name for name, signature in _UNREADABLE.items() if re.match(signature, head)), None)
    if head.startswith(b"PK\x03\x04"):
        with request.damage_reported("a workbook"):
            kind, unreadable = _office_format(content), "a text document or presentation"
    if kind is None and unreadable is not None:
        raise DataError(f"{request.name} is {unreadable}, which cannot be read. Export the table as CSV.")
    suffix = Path(file_name).suffix.lower()
    if kind is None and suffix in _BINARY_SUFFIXES:
        raise DataError(f"{request.name} does not start as a {suffix} file does. It is damaged or misnamed.")
    return kind or "text"
