"""Changes to the data that must change no mean."""

from functools import cache

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import COUNT, assert_close, binomial, make_trial, numbers

import pylme4gm as gm

seeds, families, methods = (
    st.integers(0, 5),
    st.sampled_from(["binomial", "count"]),
    st.sampled_from(["exact", "paper"]),
)
labels = st.text(st.characters(exclude_categories=["C", "Z", "M"]), min_size=1, max_size=6)


def means(trial, family, method):
    return numbers(binomial(trial) if family == "binomial" else gm.glmer_nb(COUNT, trial), method=method)


@cache
def original(seed, family, method):
    return means(make_trial(seed), family, method)


@given(seeds, families, methods, st.integers(0, 999))
def test_shuffling_rows(seed, family, method, order):
    assert_close(
        means(make_trial(seed).sample(frac=1, random_state=order), family, method),
        original(seed, family, method),
    )


@given(seeds, families, methods, st.permutations(range(60)), labels)
def test_relabelling_subjects(seed, family, method, order, prefix):
    trial = make_trial(seed)
    trial["id"] = [f"{prefix} {order[k - 1]}" for k in trial["id"]]
    assert_close(means(trial, family, method), original(seed, family, method))


@given(seeds, families, methods, labels, labels)
def test_relabelling_arms(seed, family, method, control, drug):
    trial = make_trial(seed).replace({"arm": {"control": f"z{control}", "drug": f"a{drug}"}})
    assert_close(np.roll(means(trial, family, method), 5, axis=0), original(seed, family, method))


@given(seeds, families, methods, st.integers(-6, 6), st.floats(-3000, 3000), st.sampled_from([-1, 1]))
def test_rescaling_a_covariate(seed, family, method, power, shift, sign):
    trial = make_trial(seed)
    trial["x"] = sign * 10.0**power * (trial["x"] + shift)
    assert_close(means(trial, family, method), original(seed, family, method))


@given(seeds, methods)
def test_swapping_the_event(seed, method):
    swapped = numbers(binomial(make_trial(seed), event=0), method=method)
    mean, error, low, high = original(seed, "binomial", method).T
    assert_close(swapped.T, [1 - mean, error, 1 - high, 1 - low])
