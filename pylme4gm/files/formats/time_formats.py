"""Dates and times of SAS, SPSS and Stata, which are numbers that only their display format tells from others."""

import datetime
import re
from typing import Literal

import numpy as np
import pandas as pd

from pylme4gm.errors import DataError

TimeKind = Literal["date", "datetime", "time", "time_of_day"]
"""A "time_of_day" format shows a time, or the time within a datetime."""

_DAY = 86_400
_LONGEST_TIME_OF_DAY = 366 * _DAY  # a larger value under such a format is a datetime
_SAS: dict[TimeKind, str] = {
    "datetime": r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*"
    r"|EURDFDT",
    "date": r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|(WEEK|WORD)DAT[EX]|(B|E|IS)8601DA"
    r"|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)",
    "time": r"TIME|HHMM|(B|E|IS)8601TM",
    "time_of_day": r"TOD|TIMEAMPM",
}
_SPSS: dict[TimeKind, str] = {"datetime": "DATETIME|YMDHMS", "date": "[AEJS]?DATE|QYR|MOYR|WKYR", "time": "D?TIME"}
_STATA: dict[TimeKind, str] = {
    "time_of_day": r"%-?t[cC](HH|Hh|hH|hh)[:.]MM([:.]SS(\.s+)?)?(_?[aApP]\.?[mM]\.?)?",
    "datetime": r"%-?t[cC].*",
    "date": r"%-?t?d.*",
}


def time_kind(display_format: str | None, file_format: str) -> TimeKind | None:
    """What a column with this display format holds; None for a plain number."""
    if file_format == "dta":
        patterns, name = _STATA, display_format or ""
    else:
        patterns, name = _SPSS if file_format == "sav" else _SAS, (display_format or "").upper().rstrip("0123456789. ")
    return next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, name)), None)


def _seconds_per_unit(kind: TimeKind, file_format: str) -> float:
    if kind == "date":
        return 1 if file_format == "sav" else _DAY
    return 0.001 if file_format == "dta" else 1


def as_times(stored: pd.Series, kind: TimeKind, file_format: str, file: str) -> pd.Series:
    """The stored numbers as dates, datetimes or clock times; as durations if a time is negative or reaches 24 hours."""
    origin = datetime.datetime(1582, 10, 14) if file_format == "sav" else datetime.datetime(1960, 1, 1)
    seconds = stored.to_numpy(dtype=float, na_value=np.nan) * _seconds_per_unit(kind, file_format)
    earliest, latest = ((limit - origin).total_seconds() for limit in (datetime.datetime.min, datetime.datetime.max))
    if (outside := (seconds < earliest) | (seconds >= latest)).any():
        row = int(outside.argmax())
        raise DataError(
            f"{file}, column {stored.name!r}: {stored.iloc[row]:g} in row {row + 1} is out of range for a date or "
            "time. Correct it, or take the date format off that column."
        )
    missing = np.isnan(seconds)
    whole, fraction = np.divmod(np.where(missing, 0, seconds), 1)
    microseconds = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    elapsed = np.where(missing, np.timedelta64("NaT", "us"), microseconds.astype("m8[us]"))
    beyond_clock = ((microseconds < 0) | (microseconds >= _DAY * 10**6)).any()
    is_time = kind == "time" or (kind == "time_of_day" and not (np.abs(seconds) > _LONGEST_TIME_OF_DAY).any())
    if is_time and beyond_clock:
        return pd.Series(elapsed, index=stored.index)
    moments = pd.Series(np.datetime64(origin, "us") + elapsed, index=stored.index)
    if kind == "datetime":
        return moments
    return (moments.dt.date if kind == "date" else moments.dt.time).astype(object).mask(missing, np.nan)
