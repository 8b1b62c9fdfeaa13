"""Values on their way to R and back."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support import python

from pylme4gm import rbridge

TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=5)
LEAVES = st.one_of(
    arrays.arrays(st.sampled_from(["float64", "int32"]), arrays.array_shapes(max_dims=2, min_side=0, max_side=3)),
    st.lists(TEXT, min_size=1, max_size=3),
    st.binary(max_size=4),
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["a", "b c", "é"]), inner, min_size=1),
    max_leaves=8,
)


@given(VALUES)
def test_a_value_comes_back_as_it_went(value):
    np.testing.assert_equal(rbridge.call("identity", x=value), value)


def test_r_sees_a_matrix_by_its_rows_and_columns():
    assert rbridge.call("rowSums", x=np.arange(6.0).reshape(2, 3)).tolist() == [3, 12]


def test_nothing_is_lost_if_r_collects_garbage_at_every_allocation(tmp_path):
    code = """import numpy as np
from rpy2 import rinterface
from pylme4gm.rbridge import convert
rinterface.initr()
value = {"a": [np.eye(2), {"b": np.arange(3, dtype="int32"), "c": ["x", "é"]}], "d": b"raw"}
rinterface.baseenv["gctorture"](True)
found = convert.from_r(convert.to_r(value))
rinterface.baseenv["gctorture"](False)
np.testing.assert_equal(found, value)
print("whole")"""
    assert python(code, tmp_path).strip() == "whole"
