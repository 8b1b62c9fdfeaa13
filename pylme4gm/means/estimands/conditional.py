"""The conditional group mean: the average of g^-1(x'beta + offset + b_i) at the subjects' own effects.

Each function takes one target for each fitted row, and returns the (Q,) predictions and the (Q, Q)
covariance of their errors. See "Conditional means" in docs/methods.md, and section 3 of the paper.
"""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.henderson import Henderson
from pylme4gm.likelihood.quadrature.posterior_moments import WeightedSums
from pylme4gm.means.estimands.groups import Targets
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import exact_node_count, likelihood_of, point_at_estimates
from pylme4gm.model.inference.covariances import parameter_covariance
from pylme4gm.model.inference.random_effects import cholesky_factors, henderson_equations, random_part, working_weights


def posterior_mean(fit: FittedModel, targets: Targets) -> tuple[Array, Array]:
    """The sum of E[h_i | y_i], with variance sum of Var[h_i | y_i] + a' Sigma a (Booth and Hobert). It needs scores."""
    model, layout, X = fit.model, likelihood_of(fit).layout, targets.rows.X
    sums = WeightedSums(
        fixed=targets.rows.offset + X @ fit.estimates.beta,
        Z=likelihood_of(fit).whitened(targets.rows.random, len(X)),
        group=targets.group,
        share=targets.share,
        count=targets.count,
    )
    moments, p = point_at_estimates(fit).moments(exact_node_count(fit), sums), len(model.names)
    a = moments.with_scores
    a[:, :p] = np.linalg.solve(model.basis.T, a[:, :p].T).T + targets.average(X * moments.slope[:, None])
    a[:, p:-1] += targets.average((sums.Z[layout.rows] * moments.slope_times_u[layout.columns]).T)
    return moments.mean, moments.covariance + a @ parameter_covariance(fit, "observed").matrix @ a.T


def _plug_in(fit: FittedModel, targets: Targets, equations: Henderson) -> tuple[Array, Array]:
    """The inverse link at the modes, with the prediction covariance that these mixed-model equations give."""
    eta = targets.rows.offset + targets.rows.X @ fit.estimates.beta + random_part(fit, targets.rows.random)
    mean, slope, _ = fit.model.family.link.mean(eta)
    by_beta = targets.average(targets.rows.X * slope[:, None])
    return targets.average(mean), equations.covariance(
        by_beta, targets.share * slope, targets.group, targets.rows.random
    )


def at_modes(fit: FittedModel, targets: Targets) -> tuple[Array, Array]:
    """The inverse link at the modes, with the variance of the paper's Lemma 3.1."""
    return _plug_in(fit, targets, henderson_equations(fit))


def at_modes_as_scripted(fit: FittedModel, targets: Targets) -> tuple[Array, Array]:
    """The same with G = sigma I, as the authors' script has it."""
    factors = [np.sqrt(factor) for factor in cholesky_factors(fit)]
    return _plug_in(fit, targets, Henderson(fit.model, working_weights(fit), factors, fit.ridge))
