"""The conditional group mean: the average of g^-1(x'beta + offset + b_i) at the subjects' own effects.

Each function takes one target for each fitted row, and returns the (Q,) predictions and the (Q, Q)
covariance of their errors.
"""

import numpy as np
from scipy import sparse

from pylme4gm.families import Array
from pylme4gm.likelihood.henderson import Henderson
from pylme4gm.means.groups import Targets, summing_matrix
from pylme4gm.model.inference import Inference

_DENSE_GROUPS = 16  # up to this many, dense products are quicker than sparse ones


def posterior_mean(inference: Inference, targets: Targets) -> tuple[Array, Array]:
    """Sum of E[h_i | y_i], with variance sum of Var[h_i | y_i] + a' Sigma a (Booth and Hobert)."""
    model, point, count = inference.model, inference.point, targets.count
    p = len(model.names)
    fixed = targets.offset + targets.X @ inference.estimates.beta
    estimate, vcov = np.zeros(count), np.zeros((count, count))
    direct, through_posterior = np.zeros((count, p + 2)), np.zeros((count, p + 2))
    for post in point.posteriors(inference.nodes):
        rows, subject = post.block.rows, post.block.subject
        group, share = targets.group[rows], targets.share[rows]
        u, weights = post.u[subject], post.weights[subject]
        mean, slope, _ = model.family.link.mean(fixed[rows, None] + point.sigma * u)
        expected = np.einsum("nm,nm->n", weights, mean)
        estimate += np.bincount(group, share * expected, count)
        slope = slope * weights
        averaging = summing_matrix(group, share, count)
        direct[:, :p] += averaging @ (targets.X[rows] * slope.sum(axis=1)[:, None])
        direct[:, p] += averaging @ np.einsum("nm,nm->n", slope, u)
        # (Q, k m): each subject's share of each group's mean at each node, less its posterior mean.
        deviation = (mean - expected[:, None]) * np.sqrt(weights)
        subjects, nodes = post.u.shape
        if count <= _DENSE_GROUPS:
            h = (summing_matrix(group * subjects + subject, share, count * subjects) @ deviation).reshape(count, -1)
            vcov += h @ h.T
        else:
            cells = (subject[:, None] * nodes + np.arange(nodes)).ravel()
            pointers = np.arange(len(rows) + 1) * nodes
            h = averaging.tocsr() @ sparse.csr_array(
                (deviation.ravel(), cells, pointers), shape=(len(rows), post.u.size)
            )
            product = (h @ h.T).tocoo()
            vcov[product.row, product.col] += product.data
        through_posterior += h @ post.centred_scores()
    through_posterior[:, :p] = np.linalg.solve(model.basis.T, through_posterior[:, :p].T).T
    a = direct + through_posterior
    return estimate, vcov + a @ inference.covariance("observed").matrix @ a.T


def _plug_in(inference: Inference, targets: Targets, equations: Henderson) -> tuple[Array, Array]:
    eta = targets.offset + targets.X @ inference.estimates.beta + inference.random_part(targets.random)
    mean, slope, _ = inference.model.family.link.mean(eta)
    gradient = summing_matrix(targets.group, targets.share * slope, targets.count).tocsr()
    vcov = equations.covariance(gradient @ targets.X, gradient @ equations.scaled_z(targets.random))
    return targets.averaging @ mean, vcov


def at_modes(inference: Inference, targets: Targets) -> tuple[Array, Array]:
    """The inverse link at the modes, with the variance of the paper's Lemma 3.1."""
    return _plug_in(inference, targets, inference.henderson)


def at_modes_as_scripted(inference: Inference, targets: Targets) -> tuple[Array, Array]:
    """The same with G = sigma I, as the authors' script has it."""
    factor = np.sqrt(inference.factors[0])
    return _plug_in(
        inference, targets, Henderson(inference.model, inference.working_weights, [factor], inference.ridge)
    )
