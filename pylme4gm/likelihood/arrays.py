"""The model as plain arrays. N rows, p coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.families import FAMILIES, Array, Family


def orthonormal_basis(X: Array) -> Array:
    """Upper-triangular T, such that the columns of X T are orthogonal with mean square 1."""
    if not X.shape[1]:
        return np.zeros((0, 0))
    roots = [np.linalg.qr(X[start : start + 8192], mode="r") for start in range(0, len(X), 8192)]
    root = roots[0] if len(roots) == 1 else np.linalg.qr(np.vstack(roots), mode="r")
    return np.linalg.inv(root * np.sign(np.diag(root))[:, None]) * np.sqrt(len(X))


@dataclass(frozen=True, kw_only=True)
class Term:
    """One random term, such as (1 + time | subject), with d columns."""

    name: str
    columns: list[str]
    codes: Array
    """(N,) each row's level."""
    levels: Sequence[str]
    values: Array
    """(N, d) the term's own model matrix."""

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def is_intercept(self) -> bool:
        return self.columns == ["(Intercept)"]

    def matrix(self, values: Array) -> sparse.csr_array:
        """The term's block of Z, with `values` in place of its own."""
        indices = self.codes[:, None] * self.width + np.arange(self.width)
        pointers = np.arange(0, values.size + 1, self.width)
        shape = (len(values), len(self.levels) * self.width)
        return sparse.csr_array((values.ravel(), indices.ravel(), pointers), shape=shape)


@dataclass(frozen=True, kw_only=True)
class Model:
    family_name: str
    link_name: str
    X: Array
    names: list[str]
    y: Array
    """(N,) events."""
    trials: Array
    """(N,) 1 for the count families."""
    offset: Array
    terms: list[Term]
    dropped: list[str]
    """Columns that lme4 took out of X for rank deficiency."""

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name][self.link_name]

    @property
    def has_one_intercept(self) -> bool:
        """Whether the one random term is an intercept, as in the paper."""
        return len(self.terms) == 1 and self.terms[0].is_intercept

    @cached_property
    def subjects(self) -> Array:
        """(N,) codes of the factor with most levels, passing over one that has a level for each row."""
        finest = max(self.terms, key=lambda term: (len(term.levels) < len(self.y), len(term.levels)), default=None)
        return np.arange(len(self.y)) if finest is None else finest.codes

    @cached_property
    def basis(self) -> Array:
        """(p, p)"""
        return orthonormal_basis(self.X)

    def response_for_r(self) -> dict[str, Array]:
        return {"y": self.y / np.maximum(self.trials, 1), "trials": self.trials}


def split_modes(terms: list[Term], modes: Array) -> list[Array]:
    """Each term's modes, as (levels, d)."""
    ends = np.cumsum([len(term.levels) * term.width for term in terms], dtype=int)
    return [part.reshape(-1, term.width) for term, part in zip(terms, np.split(modes, ends[:-1]), strict=False)]


def random_matrix(terms: list[Term], values: Sequence[Array], count: int) -> sparse.csr_array:
    """Z for `count` rows, given each term's model matrix."""
    blocks = [term.matrix(own) for term, own in zip(terms, values, strict=True)] or [sparse.csr_array((count, 0))]
    return blocks[0] if len(blocks) == 1 else sparse.csr_array(sparse.hstack(blocks))
