"""Numbers as text for people. Halves round away from zero, as in SAS; Python's own formats round them to even."""

import math
from decimal import ROUND_HALF_UP, Context, Decimal

# Digits beyond these are taken for binary noise: 2.675 is stored as 2.67499999999999982, and is still a half.
_TRUSTED_DIGITS = 12
_SMALLEST_P = 1e-4


def _rounded(value: float, digits: int, decimals: int) -> Decimal:
    """The value to `decimals` places, which leave `digits` significant digits."""
    denoised = Decimal(f"{value:.{max(_TRUSTED_DIGITS, digits + 2)}g}")
    rounded = denoised.quantize(Decimal(1).scaleb(-decimals), ROUND_HALF_UP, Context(prec=max(digits, 0) + 2))
    return rounded or rounded.copy_abs()


def _whole_digits(value: float) -> int:
    """The place of the first digit: 3 for 123.4, and -1 for 0.012."""
    return Decimal(float(value)).adjusted() + 1


def fixed(value: float, decimals: int) -> str:
    """The value with this many decimals. Zero has no sign.

    >>> fixed(31.25, 1), fixed(-2.675, 2), fixed(-0.001, 2)
    ('31.3', '-2.68', '0.00')
    """
    if not math.isfinite(value):
        return str(value)
    return f"{_rounded(value, _whole_digits(value) + decimals, decimals):f}"


def significant(value: float, digits: int = 6) -> str:
    """The value to this many significant digits, with no trailing zeros, and no exponent from 0.0001 to a million.

    >>> significant(0.125, 2), significant(99.7, 2)
    ('0.13', '100')
    """
    if not math.isfinite(value):
        return str(value)
    return f"{float(_rounded(value, digits, digits - _whole_digits(value))):.{max(digits, 6)}g}"


def signed(value: float) -> str:
    """A shift, with its sign."""
    return "+" * (float(value) > 0) + significant(value)


def p_text(p: float) -> str:
    """A p-value with four decimals, which never reads as 0 or 1. Empty if there is none."""
    if math.isnan(p):
        return ""
    return "<0.0001" if p < _SMALLEST_P else ">0.9999" if p > 1 - _SMALLEST_P else fixed(p, 4)
