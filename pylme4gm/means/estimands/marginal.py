"""The marginal group mean: the average over a group's rows of E g^-1(x'beta + offset + b)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.families import Link, Triple
from pylme4gm.likelihood.estimation.covariance import Covariance
from pylme4gm.means.estimands.groups import Targets
from pylme4gm.means.estimands.integral import exact_integral, exact_mean
from pylme4gm.means.estimands.lognormal import lognormal_covariance
from pylme4gm.model.inference import Inference
from pylme4gm.model.integrated import Integrated
from pylme4gm.model.model_rows import Rows

Integral = Callable[[Link, Array, Array], Triple]


def _sampling_covariance(inference: Integrated, targets: Targets, residual: Array, integral: Integral) -> Array:
    """What sampling the units adds: their pull on the average, and its covariance with their scores."""
    cells = (targets.group, inference.nesting.unit[targets.source])
    pull = sparse.csr_array((targets.share * residual, cells), shape=(targets.count, inference.likelihood.units))
    p, observed = len(inference.model.names), inference.covariance("observed")
    scores = pull @ inference.exact.scores
    scores[:, :p] = np.linalg.solve(inference.model.basis.T, scores[:, :p].T).T
    cross = scores @ observed.matrix[:, :-1] @ _means(inference, targets, integral, observed)[1].T
    return (pull @ pull.T).toarray() + cross + cross.T


def _means(inference: Inference, targets: Targets, integral: Integral, at: Covariance) -> tuple[Array, Array, Array]:
    """Each row's mean, the groups' gradient in (beta, the variance parameters), and that of each row's z'Gz."""
    rows = targets.rows
    variance, by_cells = at.variance_parameters.variance(at.cells, rows.random, len(rows.X))
    eta = rows.offset + rows.X @ inference.estimates.beta
    mean, by_eta, by_variance = integral(inference.model.family.link, eta, variance)

    return mean, targets.average(np.hstack([by_eta[:, None] * rows.X, by_variance[:, None] * by_cells])), by_cells


def marginal_mean(
    inference: Inference,
    targets: Targets,
    integral: Integral,
    covariance: Covariance,
    lognormal_sum: bool = False,
    random_covariates: bool = False,
) -> tuple[Array, Array]:
    """The (Q,) estimates and their (Q, Q) covariance."""
    mean, gradient, by_cells = _means(inference, targets, integral, covariance)
    estimate, matrix = targets.average(mean), covariance.matrix[:-1, :-1]
    if lognormal_sum and inference.model.link_name == "log":
        log_gradients = np.hstack([targets.rows.X, by_cells / 2])
        vcov = lognormal_covariance(targets.share * mean, log_gradients, matrix, targets.group, targets.count)
    else:
        vcov = gradient @ matrix @ gradient.T
    if random_covariates:
        assert isinstance(inference, Integrated)
        vcov += _sampling_covariance(inference, targets, mean - estimate[targets.group], integral)
    return estimate, vcov


def row_means(inference: Integrated, rows: Rows, integral: Integral | None = None) -> Callable[[Array], Array]:
    """Each row's marginal mean, as a function of the likelihood's parameters psi."""
    likelihood, link = inference.likelihood, inference.model.family.link
    X, Z = rows.X @ inference.model.basis, likelihood.whitened(rows.random, len(rows.X))

    def at(psi: Array) -> Array:
        scaled = likelihood.factor(psi).T @ Z
        eta, variance = rows.offset + X @ psi[: likelihood.p], np.einsum("dn,dn->n", scaled, scaled)
        return (
            exact_mean(link, eta, variance) if integral in (None, exact_integral) else integral(link, eta, variance)[0]
        )

    return at
