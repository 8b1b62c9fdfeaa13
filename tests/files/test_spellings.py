import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pylme4gm as gm

TWINS = [
    ("1.1", "1.10"), ("0.5", ".5"), ("-0.5", "-.5"), ("7", "7."), ("7", "7.0"), ("0", "-0"), ("-7", "-07"),
    ("7.5", "07.5"), ("7", "+7"), ("0.001", "1e-3"), ("1001", "1 001"), ("-7", "−7"), ("0.1", "0.10000000000000001"),
]  # fmt: skip
OTHERS = {"whole": [str(k) for k in range(2000, 13_000)], "fractions": [str(k / 8) for k in range(20_000, 31_000)]}


def twins_of(cells, mark="."):
    text = "x;y\n" + "".join(f"{cell.replace('.', mark)};1\n" for cell in cells)
    return gm.read_data(io.StringIO(text), decimal=mark).attrs["pylme4gm"].get("twins", {}).get("x")


@pytest.mark.parametrize("others", OTHERS)
@pytest.mark.parametrize("pair", TWINS)
def test_two_spellings_are_found_in_a_long_column(pair, others):
    assert twins_of([*OTHERS[others], *pair]) == list(pair)
    assert twins_of([*OTHERS[others], pair[1], pair[1]]) is None


@given(st.integers(0, 100), st.sampled_from([".", ","]), st.sampled_from(["{:.2f}", "{:g}", "{}"]), st.booleans())
def test_a_long_column_has_twins_exactly_when_it_has_more_texts_than_numbers(seed, mark, form, is_mixed):
    numbers = np.random.default_rng(seed).normal(0, 50, 11_000).round(2).tolist()
    cells = [form.format(number + 0) for number in numbers] + [f"{numbers[0] + 0.01:.3f}"] * is_mixed
    assert (twins_of(cells, mark) is not None) == (len(set(cells)) > len(set(map(float, cells))))
