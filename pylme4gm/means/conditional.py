"""The conditional group mean: the average of g^-1(x'beta + offset + b_i) at the subjects' own effects.

Each function takes one target for each fitted row, and returns the (Q,) predictions and the (Q, Q)
covariance of their errors.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pylme4gm.families import Array
from pylme4gm.likelihood.henderson import Henderson
from pylme4gm.means.groups import Targets, summing_matrix
from pylme4gm.model.inference import Inference
from pylme4gm.model.integrated import Integrated

_DENSE_GROUPS = 16  # up to this many, dense products are quicker than sparse ones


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


def posterior_mean(inference: Inference, targets: Targets) -> tuple[Array, Array]:
    """Sum of E[h_i | y_i], with variance sum of Var[h_i | y_i] + a' Sigma a (Booth and Hobert)."""
    assert isinstance(inference, Integrated)
    model, point, count, X = inference.model, inference.point, targets.count, targets.rows.X
    p, layout = len(model.names), inference.likelihood.layout
    fixed = targets.rows.offset + X @ inference.estimates.beta
    Z = inference.likelihood.whitened(targets.rows.random, len(X))
    estimate, vcov = np.zeros(count), np.zeros((count, count))
    direct, through_posterior = np.zeros((2, count, len(point.psi)))
    for post in point.posteriors(inference.nodes):
        block, rows = post.block, post.block.rows
        group, share, own = targets.group[rows], targets.share[rows], Z[:, rows]
        weights = post.weights.take(block.group, axis=0)
        mean, slope, _ = model.family.link.mean(post.predictor(fixed[rows], point.factor.T @ own, block.group))
        estimate += np.bincount(group, share * np.einsum("nm,nm->n", weights, mean), count)
        # The posterior mean of the slope, and of the slope times each effect.
        slope = post.rule.z @ (slope * weights).T
        with_effects = np.einsum("dan,an->dn", post.placement.u.take(block.group, axis=2), slope)
        by_row = np.hstack([X[rows] * slope[0, :, None], (own[layout.rows] * with_effects[layout.columns]).T])
        direct[:, :-1] += summing_matrix(group, share, count) @ by_row
        owners = (block.group, block.unit[block.group])
        for deviation, owner, scores in zip(
            post.deviations(mean, block.group), owners, post.centred_scores, strict=False
        ):
            assert deviation is not None
            through_posterior += (
                _spread_over(deviation, group, share, owner, count, vcov) @ scores.reshape(len(scores), -1).T
            )
    through_posterior[:, :p] = np.linalg.solve(model.basis.T, through_posterior[:, :p].T).T
    a = direct + through_posterior
    return estimate, vcov + a @ inference.covariance("observed").matrix @ a.T


def _plug_in(inference: Inference, targets: Targets, equations: Henderson) -> tuple[Array, Array]:
    eta = targets.rows.offset + targets.rows.X @ inference.estimates.beta + inference.random_part(targets.rows.random)
    mean, slope, _ = inference.model.family.link.mean(eta)
    by_beta = targets.average(targets.rows.X * slope[:, None])
    return targets.average(mean), equations.covariance(
        by_beta, targets.share * slope, targets.group, targets.rows.random
    )


def at_modes(inference: Inference, targets: Targets) -> tuple[Array, Array]:
    """The inverse link at the modes, with the variance of the paper's Lemma 3.1."""
    return _plug_in(inference, targets, inference.henderson)


def at_modes_as_scripted(inference: Inference, targets: Targets) -> tuple[Array, Array]:
    """The same with G = sigma I, as the authors' script has it."""
    factors = [np.sqrt(factor) for factor in inference.factors]
    return _plug_in(inference, targets, Henderson(inference.model, inference.working_weights, factors, inference.ridge))
