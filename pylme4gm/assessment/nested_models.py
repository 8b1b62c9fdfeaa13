"""Whether one model is a special case of another, judged by their arrays and never by their formulas' text."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import listing
from pylme4gm.likelihood.design.column_space import outside_span, rank, same_partition
from pylme4gm.likelihood.design.model_arrays import ModelArrays, Term

_SAME_OFFSET = 1e-7  # on the link scale


@dataclass(frozen=True)
class Candidate:
    """A model and its size: None if that is estimated, and infinite for the Poisson and binomial families."""

    model: ModelArrays
    size: float | None


def in_order(model: ModelArrays, rows: Array) -> ModelArrays:
    """The model with its rows at these (N,) positions."""
    terms = [replace(term, codes=term.codes[rows], values=term.values[rows]) for term in model.terms]
    by_row = {name: getattr(model, name)[rows] for name in ("X", "y", "trials", "offset")}
    return replace(model, terms=terms, **by_row)


def _columns_within(term: Term, wider: Term) -> Array | None:
    """(N, k) the directions of `wider`'s effects that give the covariances of `term`. None if it cannot give them.

    A term on a finer factor counts where the wider term's columns tell its levels apart: (1 | id:visit) lies within
    (visit | id) if visit is a factor.
    """
    columns = term.values
    if not same_partition(term.codes, wider.codes):
        patterns, pattern = np.unique(wider.values, axis=0, return_inverse=True)
        pattern = pattern.ravel()
        if len(patterns) > wider.width or not same_partition(term.codes, wider.codes * len(patterns) + pattern):
            return None
        columns = np.hstack([columns * (pattern == k)[:, None] for k in range(len(patterns))])
    return None if outside_span(columns, wider.values).any() else columns


def _family_fault(smaller: Candidate, larger: Candidate) -> str | None:
    if smaller.model.family.is_binomial != larger.model.family.is_binomial:
        return "their families differ"
    if smaller.model.link_name != larger.model.link_name:
        return "their links differ"
    if larger.size is not None and smaller.size is None:
        return "only the smaller estimates a negative binomial size"
    if larger.size is not None and smaller.size != larger.size:
        return "their negative binomial sizes are fixed at different values"
    return None


def nesting_fault(smaller: Candidate, larger: Candidate) -> str | None:
    """Why `larger` does not contain `smaller`, whose rows are in the same order. None if it does."""
    if fault := _family_fault(smaller, larger):
        return fault
    small, large = smaller.model, larger.model
    if (outside := outside_span(small.X, large.X)).any():
        return f"the larger has nothing that stands for {listing(np.array(small.names)[outside].tolist(), 4)}"
    shift = small.offset - large.offset
    if np.abs(shift).max() > _SAME_OFFSET and outside_span(shift[:, None], large.X).any():
        return "their offsets differ"
    for term in small.terms:
        if all(_columns_within(term, wider) is None for wider in large.terms):
            return f"no random term of the larger contains that of {listing(term.columns)} by {term.name!r}"
    return None


def parameters_at_zero(smaller: Candidate, larger: Candidate) -> int:
    """How many of the larger model's variances, with 1/size, are 0 in the smaller one that it contains."""
    count = int(larger.size is None and smaller.size == math.inf)
    for wider in larger.model.terms:
        shared = [columns for term in smaller.model.terms if (columns := _columns_within(term, wider)) is not None]
        count += wider.width - (rank(np.hstack(shared)) if shared else 0)
    return count
