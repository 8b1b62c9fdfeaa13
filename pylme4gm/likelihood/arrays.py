"""The model as plain arrays. N rows, p coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.families import FAMILIES, Array, Family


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
    offset_terms: list[str]
    terms: list[Term]
    dropped: list[str]
    """Columns that lme4 took out of X for rank deficiency."""

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name][self.link_name]

    @cached_property
    def is_scalar(self) -> bool:
        """Whether the one random term is an intercept, as in the paper."""
        return len(self.terms) == 1 and self.terms[0].columns == ["(Intercept)"]

    @cached_property
    def subject(self) -> Term:
        """The term with the most levels, passing over one that has a level for each row."""
        return max(self.terms, key=lambda term: (len(term.levels) < len(self.y), len(term.levels)))

    @cached_property
    def one_trial_each(self) -> bool:
        """With one binary trial a subject, the data say nothing about sigma."""
        most = np.bincount(self.subject.codes, self.trials).max()
        return self.is_scalar and self.family.is_binomial and bool(most <= 1)

    @cached_property
    def basis(self) -> Array:
        """(p, p) T, such that the columns of X T are orthogonal with mean square 1."""
        if not self.names:
            return np.zeros((0, 0))
        parts = np.array_split(self.X, len(self.X) // 8192 + 1)
        root = np.linalg.qr(np.vstack([np.linalg.qr(part, mode="r") for part in parts]), mode="r")
        return np.linalg.inv(root * np.sign(np.diag(root))[:, None]) * np.sqrt(len(self.X))

    def response_for_r(self) -> dict[str, Array]:
        return {"y": self.y / np.maximum(self.trials, 1), "trials": self.trials}


def cholesky_factors(terms: list[Term], theta: Array) -> list[Array]:
    factors, used = [], 0
    for term in terms:
        columns, rows = np.triu_indices(term.width)
        factor = np.zeros((term.width, term.width))
        factor[rows, columns] = theta[used : used + len(rows)]
        factors.append(factor)
        used += len(rows)
    return factors


def split_modes(terms: list[Term], modes: Array) -> list[Array]:
    """Each term's modes, as (levels, d)."""
    ends = np.cumsum([len(term.levels) * term.width for term in terms])
    return [part.reshape(-1, term.width) for term, part in zip(terms, np.split(modes, ends[:-1]), strict=True)]
