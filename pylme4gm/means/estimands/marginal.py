"""The marginal group mean: the average over a group's rows of E g^-1(x'beta + offset + b).

See "Marginal means" in docs/methods.md, and section 2 of the paper: 2.1 for the logit, 2.2 for the log.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.families import Link, Triple
from pylme4gm.likelihood.estimation.covariance import Covariance
from pylme4gm.likelihood.quadrature.marginal_integral import exact_integral, exact_mean
from pylme4gm.means.estimands.groups import Targets
from pylme4gm.means.estimands.lognormal import lognormal_covariance
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import exact_evaluation, likelihood_of
from pylme4gm.model.inference.covariances import parameter_covariance
from pylme4gm.model.model_rows import Rows

Integral = Callable[[Link, Array, Array], Triple]


def _sampling_covariance(fit: FittedModel, targets: Targets, residual: Array, integral: Integral) -> Array:
    """(Q, Q) what sampling the units adds: their influence on the average, and its covariance with their scores."""
    cells = (targets.group, likelihood_of(fit).nesting.unit[targets.source])
    influence = sparse.csr_array((targets.share * residual, cells), shape=(targets.count, likelihood_of(fit).units))
    p, observed = len(fit.model.names), parameter_covariance(fit, "observed")
    scores = influence @ exact_evaluation(fit).scores
    scores[:, :p] = np.linalg.solve(fit.model.basis.T, scores[:, :p].T).T
    cross = scores @ observed.matrix[:, :-1] @ _means(fit, targets, integral, observed)[1].T
    return (influence @ influence.T).toarray() + cross + cross.T


def _means(
    fit: FittedModel, targets: Targets, integral: Integral, covariance: Covariance
) -> tuple[Array, Array, Array]:
    """The (M,) rows' means, the groups' (Q, p + t) gradient in the parameters, and the (M, t) gradient of z'Gz."""
    rows = targets.rows
    variance, variance_gradient = covariance.variance_parameters.variance(covariance.cells, rows.random, len(rows.X))
    eta = rows.offset + rows.X @ fit.estimates.beta
    mean, by_eta, by_variance = integral(fit.model.family.link, eta, variance)
    by_beta = targets.average(by_eta[:, None] * rows.X)
    return mean, np.hstack([by_beta, targets.average(by_variance[:, None] * variance_gradient)]), variance_gradient


def marginal_mean(
    fit: FittedModel,
    targets: Targets,
    integral: Integral,
    covariance: Covariance,
    lognormal_sum: bool = False,
    random_covariates: bool = False,
) -> tuple[Array, Array]:
    """The (Q,) means on the response scale, and their (Q, Q) covariance.

    The covariance is the delta method's or, with `lognormal_sum` under a log link, the paper's for a sum of lognormals.
    """
    mean, gradient, variance_gradient = _means(fit, targets, integral, covariance)
    estimate, matrix = targets.average(mean), covariance.matrix[:-1, :-1]
    if lognormal_sum and fit.model.link_name == "log":
        log_gradients = np.hstack([targets.rows.X, variance_gradient / 2])
        vcov = lognormal_covariance(targets.share * mean, log_gradients, matrix, targets.group, targets.count)
    else:
        vcov = gradient @ matrix @ gradient.T
    if random_covariates:
        vcov += _sampling_covariance(fit, targets, mean - estimate[targets.group], integral)
    return estimate, vcov


def row_means(fit: FittedModel, rows: Rows, integral: Integral | None = None) -> Callable[[Array], Array]:
    """The function from the likelihood's parameters psi to the (M,) rows' marginal means."""
    likelihood, link = likelihood_of(fit), fit.model.family.link
    X, Z = rows.X @ fit.model.basis, likelihood.whitened(rows.random, len(rows.X))

    def at(psi: Array) -> Array:
        scaled = likelihood.factor(psi).T @ Z
        eta, variance = rows.offset + X @ psi[: likelihood.p], np.einsum("dn,dn->n", scaled, scaled)
        return (
            exact_mean(link, eta, variance) if integral in (None, exact_integral) else integral(link, eta, variance)[0]
        )

    return at
