"""The conditional group mean: the average of g^-1(x'beta + offset + b_i) at the subjects' own effects.

Each function takes one target for each fitted row, and returns the (Q,) predictions and the (Q, Q)
covariance of their errors.
"""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.henderson import Henderson
from pylme4gm.likelihood.quadrature.posterior_moments import WeightedSums
from pylme4gm.means.estimands.groups import Targets
from pylme4gm.model.inference import Inference
from pylme4gm.model.integrated import Integrated


def posterior_mean(inference: Inference, targets: Targets) -> tuple[Array, Array]:
    """Sum of E[h_i | y_i], with variance sum of Var[h_i | y_i] + a' Sigma a (Booth and Hobert)."""
    assert isinstance(inference, Integrated)
    model, layout, X = inference.model, inference.likelihood.layout, targets.rows.X
    sums = WeightedSums(
        fixed=targets.rows.offset + X @ inference.estimates.beta,
        Z=inference.likelihood.whitened(targets.rows.random, len(X)),
        group=targets.group,
        share=targets.share,
        count=targets.count,
    )
    found, p = inference.point.moments(inference.nodes, sums), len(model.names)
    a = found.with_scores
    a[:, :p] = np.linalg.solve(model.basis.T, a[:, :p].T).T + targets.average(X * found.slope[:, None])
    a[:, p:-1] += targets.average((sums.Z[layout.rows] * found.slope_times_u[layout.columns]).T)
    return found.mean, found.covariance + a @ inference.covariance("observed").matrix @ a.T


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
