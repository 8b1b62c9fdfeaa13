"""SAS, Stata and SPSS files, through pyreadstat."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from pylme4gm.data.value_labels import apply_labels, without_missing
from pylme4gm.errors import require
from pylme4gm.files.formats.sas_transport import whole_member
from pylme4gm.files.formats.time_formats import as_times, time_kind
from pylme4gm.files.source.encoding import known_encoding, warn_of_code_page
from pylme4gm.files.source.read_request import ReadRequest, Table
from pylme4gm.notices import add_warning

_ICONV_NAMES = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8", "shift_jis": "SHIFT_JIS"}

Reader = Callable[..., tuple[pd.DataFrame, Any]]


def _for_iconv(encoding: str) -> str:
    name = known_encoding(encoding)
    return _ICONV_NAMES.get(name) or name.upper().replace("ISO8859", "ISO-8859").replace("_", "-")


def _is_encoding_error(error: Exception) -> bool:
    return isinstance(error, UnicodeError) or "byte sequence" in str(error) or "encoding" in str(error)


def _decoded(read: Reader, request: ReadRequest) -> tuple[pd.DataFrame, Any]:
    """pyreadstat's table and metadata, in the first encoding that works.

    A transport file, and an old Stata or SPSS one, does not say what its code page is.
    """
    if request.encoding is not None:
        return read(encoding=_for_iconv(request.encoding))
    failure = None
    for encoding in (None, "cp1252", "latin-1"):
        try:
            frame, metadata = read(encoding=encoding and _for_iconv(encoding))
        except Exception as error:
            if not _is_encoding_error(error):
                raise
            failure = failure or error
            continue
        if encoding is not None:
            texts = [
                *metadata.column_labels,
                *(text for _, column in frame.items() if column.dtype.kind == "O" for text in column.unique()),
            ]
            warn_of_code_page(encoding, " ".join(text for text in texts if isinstance(text, str)), request)
        return frame, metadata
    assert failure is not None
    raise failure


def read_statistical(request: ReadRequest) -> Table:
    """The table of a SAS, Stata or SPSS file, with its dates, times and value labels applied."""
    pyreadstat = require("pyreadstat", "files", "Reading a SAS, Stata or SPSS file")
    kind = request.format
    if kind == "xport":
        member, padding_notes = whole_member(request)
        request.stream.close()
        request = replace(request, stream=io.BytesIO(member))
        add_warning(*padding_notes)
    with request.on_disk() as path, request.damage_reported(f"a {kind} file (if its text is the cause, set encoding=)"):
        read = partial(getattr(pyreadstat, f"read_{kind}"), path)
        if kind != "xport":
            metadata = read(metadataonly=True, encoding=_for_iconv(request.encoding or "latin-1"))[1]
            request.check_size(8 * (metadata.number_rows or 0) * metadata.number_columns)
        # The library's own conversion wraps a time at 24 hours, and its list of formats differs between its versions.
        frame, metadata = _decoded(partial(read, disable_datetime_conversion=True), request)
    labels = {name: label for name, label in metadata.column_names_to_labels.items() if label}
    codes = {}
    for name in frame.columns:
        column, value_labels = frame[name], metadata.variable_value_labels.get(name)
        shown_as = time_kind(metadata.original_variable_types.get(name), kind)
        if shown_as and metadata.readstat_variable_types[name] != "string":
            column = as_times(column, shown_as, kind, request.name)
        elif column.dtype.kind == "O":
            # These formats pad text with spaces, and a blank is their missing text.
            column = column.map(
                {cell: (cell.strip() or None) if isinstance(cell, str) else cell for cell in column.unique()}
            )
        column = without_missing(column, request.declared_missing(name), value_labels)
        frame[name], label_codes = apply_labels(name, column, value_labels)
        if label_codes:
            codes[name] = label_codes
    return frame, {"labelled": list(metadata.variable_value_labels), "labels": labels, "codes": codes}
