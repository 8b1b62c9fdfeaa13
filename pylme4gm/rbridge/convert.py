"""Python values to R and back. `r/bridge.R` holds the other half. Call these only on the R thread.

pandas2ri is avoided: it recodes missing booleans and large integers, and is slow. The parts of a request or
reply are "cells" of R's C interface, because an rpy2 object for each would be a tenth of a small fit's time.
Text crosses as NUL-terminated UTF-8 bytes, so that no locale can change it.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from rpy2 import rinterface as ri
from rpy2.rinterface_lib import conversion, openrlib

_R, _FFI = openrlib.rlib, openrlib.ffi
_TEXT, _WHOLE = ".text", "as_it_is"
_NIL, _LIST, _NAMES, _ENVIRONMENT, _REAL, _INTEGER, _LOGICAL, _RAW = (
    int(ri.RTYPES[f"{name}SXP"]) for name in ("NIL", "VEC", "STR", "ENV", "REAL", "INT", "LGL", "RAW")
)
_STORAGE: dict[int, tuple[Any, str]] = {
    _REAL: (openrlib.REAL, "float64"),
    _INTEGER: (openrlib.INTEGER, "int32"),
    _LOGICAL: (openrlib.LOGICAL, "int32"),
    _RAW: (openrlib.RAW, "uint8"),
}


@contextmanager
def _protected(cell: Any) -> Iterator[Any]:
    """Keep a cell from R's garbage collector, which may run whenever R makes another object."""
    _R.Rf_protect(cell)
    try:
        yield cell
    finally:
        _R.Rf_unprotect(1)


def _vector(kind: int, values: Any) -> Any:
    """An R vector or matrix of this type, with a copy of the values."""
    pointer, dtype = _STORAGE[kind]
    values = np.asarray(values, dtype)
    flat = values.ravel(order="F")
    cell = _R.Rf_allocVector(kind, flat.size)
    if flat.size:
        _FFI.memmove(pointer(cell), flat, flat.nbytes)
    if values.ndim == 2:
        with _protected(cell), _protected(_vector(_INTEGER, values.shape)) as shape:
            _R.Rf_setAttrib(cell, _R.R_DimSymbol, shape)
    return cell


def _list(values: Collection[Any], names: Collection[str] = ()) -> Any:
    with _protected(_R.Rf_allocVector(_LIST, len(values))) as cell:
        for k, value in enumerate(values):
            _R.SET_VECTOR_ELT(cell, k, _cell(value))
        if names:
            with _protected(_R.Rf_allocVector(_NAMES, len(names))) as labels:
                for k, name in enumerate(names):
                    _R.SET_STRING_ELT(labels, k, _R.Rf_mkCharCE(name.encode(), _R.CE_UTF8))
                _R.Rf_setAttrib(cell, _R.Rf_install(b"names"), labels)
    return cell


def _text(strings: Collection[str]) -> Any:
    return _list([("\0".join(strings) + "\0").encode("utf-8", "surrogateescape")], [_TEXT])


def _cell(value: Any) -> Any:
    """The R cell for a Python value. An array crosses as integers only if it is int32."""
    if value is None:
        return _R.R_NilValue
    if isinstance(value, str):
        return _text([value])
    if isinstance(value, bytes):
        return _vector(_RAW, np.frombuffer(value, "uint8"))
    if isinstance(value, bool | np.bool_):
        return _vector(_LOGICAL, value)
    if isinstance(value, list | tuple):
        return _text(value) if value and isinstance(value[0], str) else _list(value)
    if isinstance(value, ri.Sexp):
        return value.__sexp__._cdata
    if isinstance(value, Mapping):
        return _list(value.values(), value.keys())
    array = np.asarray(value)
    return _vector(_INTEGER if array.dtype == np.int32 else _REAL, array)


def _wrapped(cell: Any) -> Any:
    with _protected(cell):
        return conversion._cdata_to_rinterface(cell)


def to_r(value: Any) -> Any:
    """The rpy2 object for a Python value."""
    return _wrapped(_cell(value))


def _array(cell: Any, kind: int) -> Any:
    """A copy of R's memory.

    rpy2's own memoryview() gives up a reference to None at each call, and Python 3.11 aborts when the
    last one goes, after a few thousand fits.
    """
    pointer, dtype = _STORAGE[kind]
    result = np.empty(_R.Rf_xlength(cell), dtype)
    if result.size:
        _FFI.memmove(result, pointer(cell), result.nbytes)
    shape = _R.Rf_getAttrib(cell, _R.R_DimSymbol)
    return result if shape == _R.R_NilValue else result.reshape(_array(shape, _INTEGER), order="F")


def _value(cell: Any) -> Any:
    kind = cell.sxpinfo.type
    if kind == _NIL:
        return None
    if kind in _STORAGE:
        return _array(cell, kind).tobytes() if kind == _RAW else _array(cell, kind)
    if kind != _LIST:
        value = _wrapped(cell)
        return value[_WHOLE] if kind == _ENVIRONMENT and _WHOLE in list(value.keys()) else value
    items = [_value(_R.VECTOR_ELT(cell, k)) for k in range(_R.Rf_xlength(cell))]
    names = _R.Rf_getAttrib(cell, _R.Rf_install(b"names"))
    if names == _R.R_NilValue:
        return items
    result = {
        _FFI.string(_R.R_CHAR(_R.STRING_ELT(names, k))).decode(errors="replace"): item for k, item in enumerate(items)
    }
    return result[_TEXT].decode("utf-8", "replace").split("\0")[:-1] if _TEXT in result else result


def from_r(value: Any) -> Any:
    """The Python value. Numbers and logicals become arrays, text a list of str, raw bytes, and a named list a dict."""
    return _value(value.__sexp__._cdata)
