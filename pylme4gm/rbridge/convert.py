"""Python values to R and back, on plain `rinterface`. `r/bridge.R` holds the other half.

pandas2ri is avoided: it recodes missing booleans and large integers, and is slow. Text crosses as
NUL-terminated UTF-8 bytes, so that no locale can change it. Call these only on the R thread.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rpy2 import rinterface as ri
from rpy2.rinterface_lib import openrlib

_TEXT, _WHOLE = ".text", "as_it_is"
_STORAGE: dict[Any, tuple[Any, str]] = {
    ri.RTYPES.REALSXP: (openrlib.REAL, "float64"),
    ri.RTYPES.INTSXP: (openrlib.INTEGER, "int32"),
    ri.RTYPES.LGLSXP: (openrlib.LOGICAL, "int32"),
    ri.RTYPES.RAWSXP: (openrlib.RAW, "uint8"),
}


def _vector(kind: Any, values: Any) -> Any:
    return kind.from_memoryview(memoryview(values)) if len(values) else kind([])


def _list(values: list[Any], names: list[str] | None = None) -> Any:
    result = ri.ListSexpVector(values)
    if names:
        result.names = ri.StrSexpVector(names)
    return result


def _text(strings: list[str]) -> Any:
    joined = ("\0".join(strings) + "\0").encode("utf-8", "surrogateescape")
    return _list([_vector(ri.ByteSexpVector, joined)], [_TEXT])


def to_r(value: Any) -> Any:
    if value is None:
        return ri.NULL
    if isinstance(value, ri.Sexp):
        return value
    if isinstance(value, str):
        return _text([value])
    if isinstance(value, bytes):
        return _vector(ri.ByteSexpVector, value)
    if isinstance(value, bool | np.bool_):
        return ri.BoolSexpVector([bool(value)])
    if isinstance(value, Mapping):
        return _list([to_r(item) for item in value.values()], list(value))
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], str):
            return _text(list(value))
        return _list([to_r(item) for item in value])
    array = np.asarray(value)
    if array.dtype == np.int32:
        return _vector(ri.IntSexpVector, np.ascontiguousarray(array))
    result = _vector(ri.FloatSexpVector, array.astype(np.float64, copy=False).ravel(order="F"))
    if array.ndim == 2:
        result.do_slot_assign("dim", ri.IntSexpVector(array.shape))
    return result


def _array(value: Any) -> Any:
    """A copy of R's memory.

    rpy2's own memoryview() gives up a reference to None at each call, and Python 3.11 aborts when the
    last one goes, after a few thousand fits.
    """
    pointer, dtype = _STORAGE[value.typeof]
    result = np.empty(len(value), dtype)
    if result.size:
        openrlib.ffi.memmove(result, pointer(value.__sexp__._cdata), result.nbytes)
    is_matrix = openrlib.rlib.Rf_getAttrib(value.__sexp__._cdata, openrlib.rlib.R_DimSymbol) != openrlib.rlib.R_NilValue
    return result.reshape(tuple(value.do_slot("dim")), order="F") if is_matrix else result


def from_r(value: Any) -> Any:
    """Numbers and logicals become arrays, text a list of str, raw bytes, and a named list a dict."""
    kind = value.typeof
    if kind == ri.RTYPES.NILSXP:
        return None
    if kind == ri.RTYPES.RAWSXP:
        return _array(value).tobytes()
    if kind in _STORAGE:
        return _array(value)
    if kind == ri.RTYPES.ENVSXP and _WHOLE in list(value.keys()):
        return value[_WHOLE]
    if kind != ri.RTYPES.VECSXP:
        return value
    items = [from_r(item) for item in value]
    names = value.names
    if names.typeof == ri.RTYPES.NILSXP:
        return items
    result = dict(zip(names, items, strict=True))
    if _TEXT in result:
        return result[_TEXT].decode("utf-8", "replace").split("\0")[:-1]
    return result
