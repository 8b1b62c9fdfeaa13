"""One grouping factor's random effects, with every other effect held, for R sets of weights at once.

The factor has L levels and d columns, over all its terms. A level's effects are b = Lambda u, with u standard normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import Term
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters


def _sums(codes: Array, groups: int, row_factor: Array, values: Array) -> Array:
    """(groups, R) each group's sum of the (N, R) values times the (N,) `row_factor`."""
    return sparse.csc_array((row_factor, codes, np.arange(len(codes) + 1)), shape=(groups, len(codes))) @ values


@dataclass(frozen=True, kw_only=True)
class FactorEffects:
    """The terms that share a grouping factor, with their covariance."""

    name: str
    terms: list[int]
    """Their positions among the model's terms."""
    columns: list[str]
    codes: Array
    """(N,) each row's level."""
    levels: int
    z: Array
    """(N, d) the terms' whitened model matrices."""
    root: Array
    """(d, d) Lambda, for the whitened columns."""

    @cached_property
    def loadings(self) -> Array:
        """(N, d) what each spherical effect u adds to a row's linear predictor."""
        return self.z @ self.root

    def by_level(self, row_factor: Array, values: Array) -> Array:
        """(L, R) each level's sum of the (N, R) values times the (N,) `row_factor`."""
        return _sums(self.codes, self.levels, row_factor, values)

    def absorbed_information(self, other: "FactorEffects", other_explained: Array, weights: Array) -> Array:
        """(L, R, d, d) the part of each level's Z'WZ that is lost when the other factor's effects are not held."""
        cells, codes = np.unique(self.codes.astype(np.int64) * other.levels + other.codes, return_inverse=True)
        levels, other_levels = np.divmod(cells, other.levels)
        cross = np.array([[_sums(codes, len(cells), z * u, weights) for u in other.loadings.T] for z in self.z.T])
        covariance = (np.eye(len(other.root))[:, :, None, None] - other_explained)[:, :, other_levels]
        by_cell = np.einsum("jacr,abcr,kbcr->crjk", cross, covariance, cross)
        totals = _sums(levels, self.levels, np.ones(len(cells)), by_cell.reshape(len(cells), -1))
        return totals.reshape(self.levels, *by_cell.shape[1:])

    def marginal_information(self, weights: Array, absorbed: Array | float = 0.0) -> Array:
        """(L, R, d, d) Z' (W^-1 + Z G Z')^-1 Z for each level, given the (N, R) working weights W."""
        blocks = [[self.by_level(left * right, weights) for left in self.z.T] for right in self.z.T]
        information: Array = np.moveaxis(np.array(blocks), (0, 1), (2, 3)) - absorbed
        if len(self.root) == 1:
            return information / (1 + information * self.root**2)
        inflation = np.tensordot(information, self.root @ self.root.T, 1) + np.eye(len(self.root))
        return np.linalg.solve(inflation, information)

    def explained(self, marginal_information: Array) -> Array:
        """(d, d, L, R) the identity less the conditional covariance of each level's u: how much the data tell of it."""
        return np.tensordot(np.einsum("aj,bk->jkab", self.root, self.root), marginal_information, ((2, 3), (2, 3)))

    def predictor_covariance(self, explained: Array, rows: Array | slice, others: Array | slice) -> Array:
        """(n, R) the conditional covariance that the factor gives to the linear predictors of n pairs of rows."""
        codes = self.codes[rows]
        left, right = self.loadings[rows] * (codes == self.codes[others])[:, None], self.loadings[others]
        covariance = np.zeros((len(codes), explained.shape[-1]))
        for j, k in np.ndindex(self.root.shape):
            covariance += (left[:, j] * right[:, k])[:, None] * ((j == k) - explained[j, k])[codes]
        return covariance


def factor_effects(terms: Sequence[Term], parameters: VarianceParameters, theta: Array) -> list[FactorEffects]:
    """The model's grouping factors, in falling order of their numbers of effects."""
    roots, factors = parameters.factors(parameters.from_theta(theta)), []
    for name in dict.fromkeys(term.name for term in terms):
        shared = [k for k, term in enumerate(terms) if term.name == name]
        columns = [column for k in shared for column in terms[k].columns]
        root, start = np.zeros((len(columns), len(columns))), 0
        for k in shared:
            end = start + terms[k].width
            root[start:end, start:end], start = roots[k], end
        z, first = np.hstack([terms[k].values @ parameters.bases[k] for k in shared]), terms[shared[0]]
        factors.append(
            FactorEffects(
                name=name, terms=shared, columns=columns, codes=first.codes, levels=len(first.levels), z=z, root=root
            )
        )
    return sorted(factors, key=lambda factor: -factor.levels * len(factor.columns))
