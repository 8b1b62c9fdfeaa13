"""The order in which rows and levels take their random numbers.

It rests on the responses and the fitted model alone. So under one `rng`, the order of the rows, the spelling of the
labels and the units of the columns do not move a simulated result.
"""

from dataclasses import dataclass

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.random_effects import cholesky_factors

_TIED = 1e-9  # closer signatures differ by rounding alone
_UNRELATED_WEIGHTS = np.sqrt([2.0, 3.0, 5.0, 7.0])


@dataclass(frozen=True)
class DrawOrder:
    """A fit's rows in the order of their draws. Rows or levels that it leaves tied are alike in the model."""

    rows: Array
    """(N,) positions in the model's rows."""
    codes: list[Array]
    """For each term, (N,) the level of each of `rows`, numbered by first appearance."""


def _ranks(values: Array) -> Array:
    """Each value's rank among the distinct ones."""
    order = np.argsort(values)
    ranks = np.zeros(len(values), dtype=np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > _TIED)
    return ranks


def _by_first_appearance(codes: Array) -> Array:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def draw_order(fit: FittedModel, subjects: Array | None = None, times: Array | None = None) -> DrawOrder:
    """The rows by level, coarsest factor first. The (N,) codes of `subjects` and ranks of `times` tell more apart."""
    model = fit.model
    times = np.zeros(len(model.y)) if times is None else times
    variance = np.zeros(len(model.y))
    for term, factor in zip(model.terms, cholesky_factors(fit), strict=True):
        variance += np.sum((term.values @ factor) ** 2, axis=1)
    # The signature is a smooth hash of a row's content, so rounding does not move it, nor do labels or the rows' order.
    content = _UNRELATED_WEIGHTS @ [model.y, model.trials, variance, times]
    signature = np.cos(model.offset + model.X @ fit.estimates.beta + content)
    groupings = [term.codes for term in sorted(model.terms, key=lambda term: len(term.levels))]
    groupings += [] if subjects is None else [subjects]
    for codes in groupings:  # the hashes of the other rows of its level enter too
        signature = signature + np.cos(np.bincount(codes, signature))[codes]
    keys = []
    for codes in groupings:
        keys += [_ranks(np.bincount(codes, signature))[codes], codes]
    rows = np.lexsort([*keys, times, _ranks(signature)][::-1])
    return DrawOrder(rows, [_by_first_appearance(term.codes[rows]) for term in model.terms])


default_draw_order = per_fit(draw_order)
