from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pylme4gm.report.efficacy.cell_text import fraction_text
from pylme4gm.report.text.plain_tables import number
from pylme4gm.rounding import fixed, p_text, significant


@pytest.mark.parametrize(
    ("value", "decimals", "text"),
    [
        (31.25, 1, "31.3"),
        (2.675, 2, "2.68"),
        (-2.675, 2, "-2.68"),
        (1.005, 2, "1.01"),
        (100 * (0.5125 - 0.5), 1, "1.3"),
        (2.5, 0, "3"),
        (9.995, 2, "10.00"),
        (2.6749999, 2, "2.67"),
        (-0.004, 2, "0.00"),
        (1e-300, 2, "0.00"),
        (123456789.123456, 6, "123456789.123456"),
    ],
)
def test_halves_round_away_from_zero(value, decimals, text):
    assert fixed(value, decimals) == number(value, decimals) == text


@given(st.integers(0, 10**8), st.integers(1, 6))
def test_every_decimal_half_rounds_up(units, decimals):
    half = float(Fraction(2 * units + 1, 2 * 10**decimals))
    assert Fraction(fixed(half, decimals)) == Fraction(units + 1, 10**decimals) == -Fraction(fixed(-half, decimals))


def test_significant_digits():
    values = [0.125, -2.65, 99.7, 0, 1.25e-7, 1.25e300, float("inf")]
    assert [significant(value, 2) for value in values] == ["0.13", "-2.7", "100", "0", "1.3e-07", "1.3e+300", "inf"]


def test_the_ends_of_percentages_and_p_values():
    counts = [(5, 16), (16, 16), (0, 16), (2499, 2500), (1, 2500), (0, 0)]
    texts = ["5/16 (31.3)", "16/16 (100)", "0/16 (0.0)", "2499/2500 (>99.9)", "1/2500 (<0.1)", "0/0"]
    assert [fraction_text(*pair) for pair in counts] == texts
    values = [0, 0.0001, 0.03125, 0.9999, 0.99996, 1, float("nan")]
    assert list(map(p_text, values)) == ["<0.0001", "0.0001", "0.0313", "0.9999", ">0.9999", ">0.9999", ""]
