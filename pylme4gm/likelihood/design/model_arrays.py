"""The model's data as arrays: the response, X and the random terms, for N rows and p coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.families import FAMILIES, Family


def orthonormal_basis(X: Array) -> Array:
    """(p, p) upper-triangular T, such that the columns of X T are orthogonal with mean square 1."""
    if not X.shape[1]:
        return np.zeros((0, 0))
    block_factors = [np.linalg.qr(X[start : start + 8192], mode="r") for start in range(0, len(X), 8192)]
    R = block_factors[0] if len(block_factors) == 1 else np.linalg.qr(np.vstack(block_factors), mode="r")
    return np.linalg.inv(R * np.sign(np.diag(R))[:, None]) * np.sqrt(len(X))


@dataclass(frozen=True, kw_only=True)
class Term:
    """One random term, such as (1 + time | subject), with d columns."""

    name: str
    """The grouping factor."""
    columns: list[str]
    codes: Array
    """(N,) each row's level, as a position in `levels`."""
    levels: Sequence[str]
    values: Array
    """(N, d) the term's model matrix."""

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def is_intercept(self) -> bool:
        return self.columns == ["(Intercept)"]

    def matrix(self, values: Array) -> sparse.csr_array:
        """(rows, levels times d) the term's columns of Z, for the (rows, d) model matrix `values`."""
        indices = self.codes[:, None] * self.width + np.arange(self.width)
        pointers = np.arange(0, values.size + 1, self.width)
        shape = (len(values), len(self.levels) * self.width)
        return sparse.csr_array((values.ravel(), indices.ravel(), pointers), shape=shape)


@dataclass(frozen=True, kw_only=True)
class ModelArrays:
    """A generalized linear mixed model before fitting: eta = offset + X beta + Z b, with Z made from `terms`."""

    family_name: str
    link_name: str
    X: Array
    """(N, p) the fixed effects' model matrix, of full rank."""
    names: list[str]
    """The p coefficients' names."""
    y: Array
    """(N,) counts of events, never proportions."""
    trials: Array
    """(N,) 1 for the count families."""
    offset: Array
    """(N,) on the link scale."""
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

    @property
    def is_binary(self) -> bool:
        """Whether the response is binomial, with no row of several trials."""
        return self.family.is_binomial and bool(self.trials.max() <= 1)

    @cached_property
    def subjects(self) -> Array:
        """(N,) each row's subject: its level of the factor with most levels.

        A factor with a level for each row is passed over if there is another. With no random term, each row is a
        subject.
        """
        finest = max(self.terms, key=lambda term: (len(term.levels) < len(self.y), len(term.levels)), default=None)
        return np.arange(len(self.y)) if finest is None else finest.codes

    @cached_property
    def basis(self) -> Array:
        """(p, p) the T that makes X T orthonormal. The likelihood's coefficients are gamma, where beta = T gamma."""
        return orthonormal_basis(self.X)

    def response_for_r(self) -> dict[str, Array]:
        """The response as lme4 takes it: `y` per trial, and `trials` as the prior weights."""
        return {"y": self.y / np.maximum(self.trials, 1), "trials": self.trials}


def split_modes(terms: list[Term], modes: Array) -> list[Array]:
    """Each term's (levels, d) conditional modes, from lme4's one vector of them."""
    ends = np.cumsum([len(term.levels) * term.width for term in terms], dtype=int)
    return [b.reshape(-1, term.width) for term, b in zip(terms, np.split(modes, ends[:-1]), strict=False)]


def random_matrix(terms: list[Term], values: Sequence[Array], count: int) -> sparse.csr_array:
    """The random effects' model matrix Z for `count` rows, given each term's (count, d) model matrix."""
    blocks = [term.matrix(z) for term, z in zip(terms, values, strict=True)] or [sparse.csr_array((count, 0))]
    return blocks[0] if len(blocks) == 1 else sparse.csr_array(sparse.hstack(blocks))
