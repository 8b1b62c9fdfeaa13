import pytest

from pylme4gm import FitWarning
from pylme4gm.notices import add_note, add_warning, collected


def test_each_is_collected_once_in_order_by_the_innermost_block():
    with collected() as outer:
        add_warning("b", "a")
        with collected() as inner:
            add_warning("c", "a")
        add_note("n", "b")
        add_warning("b")
    assert (outer.warnings, inner.warnings, (outer + inner).warnings) == (["b", "a"], ["c", "a"], ["b", "a", "c"])
    with pytest.warns(FitWarning) as heard:
        assert outer.issue() == ("b", "a", "n")
    assert [str(warning.message) for warning in heard] == ["b", "a"]


def test_a_warning_outside_any_block_is_not_lost():
    with pytest.warns(FitWarning, match="alone"):
        add_warning("alone")
