"""SAS, Stata and SPSS files, through pyreadstat."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from pylme4gm.data.value_labels import apply_labels, without_missing
from pylme4gm.errors import require
from pylme4gm.files.formats.sas_transport import whole_member
from pylme4gm.files.formats.time_formats import as_times, time_kind
from pylme4gm.files.source.encoding import known_encoding, note_code_page
from pylme4gm.files.source.read_request import ReadRequest

_ICONV_NAMES = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8", "shift_jis": "SHIFT_JIS"}

Reader = Callable[..., tuple[pd.DataFrame, Any]]


def _for_iconv(encoding: str) -> str:
    name = known_encoding(encoding)
    return _ICONV_NAMES.get(name) or name.upper().replace("ISO8859", "ISO-8859").replace("_", "-")


def _is_about_text(error: Exception) -> bool:
    return isinstance(error, UnicodeError) or "byte sequence" in str(error) or "encoding" in str(error)


def _decoded(read: Reader, reading: ReadRequest) -> tuple[pd.DataFrame, Any]:
    """A transport file, and an old Stata or SPSS one, does not say what its code page is."""
    if reading.encoding is not None:
        return read(encoding=_for_iconv(reading.encoding))
    failure = None
    for encoding in (None, "cp1252", "latin-1"):
        try:
            frame, about = read(encoding=encoding and _for_iconv(encoding))
        except Exception as error:
            if not _is_about_text(error):
                raise
            failure = failure or error
            continue
        if encoding is not None:
            texts = [
                *about.column_labels,
                *(text for _, own in frame.items() if own.dtype.kind == "O" for text in own.unique()),
            ]
            note_code_page(encoding, " ".join(text for text in texts if isinstance(text, str)), reading)
        return frame, about
    assert failure is not None
    raise failure


def read_statistical(reading: ReadRequest) -> pd.DataFrame:
    """By the name of pyreadstat's reader in `found["format"]`."""
    pyreadstat = require("pyreadstat", "files", "Reading a SAS, Stata or SPSS file")
    kind = reading.found["format"]
    if kind == "xport":
        reading.content, padding_notes = whole_member(reading)
        reading.notes += padding_notes
    with reading.on_disk() as path, reading.damage_reported(f"a {kind} file (if its text is the cause, set encoding=)"):
        read = partial(getattr(pyreadstat, f"read_{kind}"), path)
        if kind != "xport":
            about = read(metadataonly=True, encoding=_for_iconv(reading.encoding or "latin-1"))[1]
            reading.check_size(8 * (about.number_rows or 0) * about.number_columns)
        # The library's own conversion wraps a time at 24 hours, and its list of formats differs between its versions.
        frame, about = _decoded(partial(read, disable_datetime_conversion=True), reading)
    labels = {name: label for name, label in about.column_names_to_labels.items() if label}
    reading.found.update(labelled=list(about.variable_value_labels), labels=labels, codes={})
    for name in frame.columns:
        column, own = frame[name], about.variable_value_labels.get(name)
        shown_as = time_kind(about.original_variable_types.get(name), kind)
        if shown_as and about.readstat_variable_types[name] != "string":
            column = as_times(column, shown_as, kind, reading.name)
        elif column.dtype.kind == "O":
            # These formats pad text with spaces, and a blank is their missing text.
            column = column.map(
                {cell: (cell.strip() or None) if isinstance(cell, str) else cell for cell in column.unique()}
            )
        column = without_missing(column, reading.declared_missing(name), own)
        frame[name] = apply_labels(name, column, own, reading.found["codes"]) if own else column
    return frame
