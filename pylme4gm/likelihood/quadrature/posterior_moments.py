"""Posterior moments of weighted sums of the rows' means, g^-1(fixed + z'b).

They are the terms of the exact conditional mean and of its variance (docs/methods.md, "Conditional means").
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.likelihood.quadrature.posterior import Posterior

_DENSE_SUMS = 16  # up to this many, dense products are quicker than sparse ones


@dataclass(frozen=True, kw_only=True)
class WeightedSums:
    """Q weighted sums of predicted means. Each of the model's N rows lends its random effects to one prediction."""

    fixed: Array
    """(N,) each prediction's fixed part of eta, offset included."""
    Z: Array
    """(d, N) its random-effect columns, whitened."""
    group: Array
    """(N,) the sum that it belongs to, from 0 to Q - 1."""
    share: Array
    """(N,) its weight there."""
    count: int
    """Q."""


@dataclass(frozen=True, kw_only=True)
class Moments:
    """The posterior moments of Q sums, on the response scale, with what their derivatives in psi need."""

    mean: Array
    """(Q,)"""
    covariance: Array
    """(Q, Q)"""
    with_scores: Array
    """(Q, P) the sums' covariance with the complete-data scores."""
    slope: Array
    """(N,) the posterior mean of the inverse link's derivative."""
    slope_times_u: Array
    """(d, N) that of the derivative times each effect."""

    @classmethod
    def zeros(cls, sums: WeightedSums, parameters: int) -> "Moments":
        return cls(
            mean=np.zeros(sums.count),
            covariance=np.zeros((sums.count, sums.count)),
            with_scores=np.zeros((sums.count, parameters)),
            slope=np.zeros(len(sums.fixed)),
            slope_times_u=np.zeros(sums.Z.shape),
        )


def summing_matrix(group: Array, values: Array, count: int) -> sparse.csc_array:
    """(count, rows) the matrix that sums rows by `group`, each times its value."""
    return sparse.csc_array((values, group, np.arange(len(group) + 1)), shape=(count, len(group)))


def _summed_deviations(deviations: Array, group: Array, share: Array, owner: Array, count: int) -> Any:
    """(Q, owners times nodes) the rows' deviations, times their shares, added up by sum and by owner.

    `owner` is each row's group or unit, in order. The result is sparse if there are many sums.
    """
    owners, nodes = owner[-1] + 1, deviations.shape[1]
    if count <= _DENSE_SUMS:
        return (summing_matrix(group * owners + owner, share, count * owners) @ deviations).reshape(count, -1)
    indices, pointers = (owner[:, None] * nodes + np.arange(nodes)).ravel(), np.arange(len(owner) + 1) * nodes
    by_row = sparse.csr_array((deviations.ravel(), indices, pointers), shape=(len(owner), owners * nodes))
    return summing_matrix(group, share, count).tocsr() @ by_row


def posterior_moments(posteriors: Iterable[Posterior], Lambda: Array, sums: WeightedSums, parameters: int) -> Moments:
    """The moments of `sums`, added up over the posteriors of all the model's blocks. `parameters` is P."""
    moments, count = Moments.zeros(sums, parameters), sums.count
    for posterior in posteriors:
        block, rows = posterior.block, posterior.block.rows
        group, share, weights = sums.group[rows], sums.share[rows], posterior.weights.take(block.group, axis=0)
        eta = posterior.predictor(sums.fixed[rows], Lambda.T @ sums.Z[:, rows], block.group)
        mean, slope, _ = posterior.family.link.mean(eta)
        moments.mean[:] += np.bincount(group, share * np.einsum("nm,nm->n", weights, mean), count)
        slope_moments, u = posterior.rule.z @ (slope * weights).T, posterior.adapted_nodes.u.take(block.group, axis=2)
        moments.slope[rows] = slope_moments[0]
        moments.slope_times_u[:, rows] = np.einsum("dan,an->dn", u, slope_moments)
        # The variation within groups, then that between a unit's outer nodes.
        deviations, owners = posterior.deviations(mean, block.group), (block.group, block.unit[block.group])
        for row_deviations, owner, scores in zip(deviations, owners, posterior.centred_scores, strict=False):
            assert row_deviations is not None
            h = _summed_deviations(row_deviations, group, share, owner, count)
            if sparse.issparse(h):
                covariance = (h @ h.T).tocoo()
                moments.covariance[covariance.row, covariance.col] += covariance.data
            else:
                moments.covariance[:] += h @ h.T
            moments.with_scores[:] += h @ scores.reshape(len(scores), -1).T
    return moments
