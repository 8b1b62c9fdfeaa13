"""Posterior moments of weighted sums of the rows' means, g^-1(fixed + z'b)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pylme4gm.families import Array
from pylme4gm.likelihood.posterior import Posterior

_DENSE_GROUPS = 16  # up to this many, dense products are quicker than sparse ones


@dataclass(frozen=True, kw_only=True)
class Sums:
    """Q sums, over a row to predict for each of the model's N rows. It has that row's subject and cluster."""

    fixed: Array
    Z: Array
    """(d, N) whitened."""
    group: Array
    share: Array
    """(N,) each row's sum, and its weight there."""
    count: int


@dataclass(frozen=True, kw_only=True)
class Moments:
    mean: Array
    covariance: Array
    with_scores: Array
    """(Q, P) the sums' covariance with the complete-data scores."""
    slope: Array
    """(N,) the mean of the inverse link's slope."""
    slope_times_u: Array
    """(d, N)"""

    @classmethod
    def zeros(cls, sums: Sums, parameters: int) -> "Moments":
        return cls(
            mean=np.zeros(sums.count),
            covariance=np.zeros((sums.count, sums.count)),
            with_scores=np.zeros((sums.count, parameters)),
            slope=np.zeros(len(sums.fixed)),
            slope_times_u=np.zeros(sums.Z.shape),
        )


def summing_matrix(group: Array, values: Array, count: int) -> sparse.csc_array:
    """(count, rows): sums rows by group, each times its value."""
    return sparse.csc_array((values, group, np.arange(len(group) + 1)), shape=(count, len(group)))


def _spread_over(deviation: Array, group: Array, share: Array, owner: Array, count: int, vcov: Array) -> Any:
    """(Q, owners times nodes): each owner's share of each group's deviation. Its square is added to `vcov`."""
    owners, nodes = owner[-1] + 1, deviation.shape[1]
    if count <= _DENSE_GROUPS:
        h = (summing_matrix(group * owners + owner, share, count * owners) @ deviation).reshape(count, -1)
        vcov += h @ h.T
        return h
    cells, pointers = (owner[:, None] * nodes + np.arange(nodes)).ravel(), np.arange(len(owner) + 1) * nodes
    by_row = sparse.csr_array((deviation.ravel(), cells, pointers), shape=(len(owner), owners * nodes))
    h = summing_matrix(group, share, count).tocsr() @ by_row
    product = (h @ h.T).tocoo()
    vcov[product.row, product.col] += product.data
    return h


def posterior_moments(posteriors: Iterable[Posterior], factor: Array, sums: Sums, parameters: int) -> Moments:
    """`factor` is Lambda."""
    found, count = Moments.zeros(sums, parameters), sums.count
    for post in posteriors:
        block, rows = post.block, post.block.rows
        group, share, weights = sums.group[rows], sums.share[rows], post.weights.take(block.group, axis=0)
        mean, slope, _ = post.family.link.mean(
            post.predictor(sums.fixed[rows], factor.T @ sums.Z[:, rows], block.group)
        )
        found.mean[:] += np.bincount(group, share * np.einsum("nm,nm->n", weights, mean), count)
        slope = post.rule.z @ (slope * weights).T
        found.slope[rows] = slope[0]
        found.slope_times_u[:, rows] = np.einsum("dan,an->dn", post.placement.u.take(block.group, axis=2), slope)
        owners = (block.group, block.unit[block.group])
        for deviation, owner, scores in zip(
            post.deviations(mean, block.group), owners, post.centred_scores, strict=False
        ):
            assert deviation is not None
            spread = _spread_over(deviation, group, share, owner, count, found.covariance)
            found.with_scores[:] += spread @ scores.reshape(len(scores), -1).T
    return found
