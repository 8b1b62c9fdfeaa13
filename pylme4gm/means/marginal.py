"""The marginal group mean: the average over a group's rows of E g^-1(x'beta + offset + b)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pylme4gm.families import Array, Link, Triple
from pylme4gm.means.groups import Targets, summing_matrix
from pylme4gm.means.lognormal import lognormal_covariance
from pylme4gm.model.inference import Inference

Integral = Callable[[Link, Array, Array], Triple]


def random_variance(inference: Inference, targets: Targets) -> tuple[Array, Array]:
    """Each row's total random-effect variance z'Gz, and its gradient in theta."""
    variance, gradients = np.zeros(len(targets.X)), []
    for values, factor in zip(targets.random, inference.factors, strict=True):
        scaled = values @ factor
        variance += np.einsum("ij,ij->i", scaled, scaled)
        columns, rows = np.triu_indices(len(factor))
        gradients.append(2 * values[:, rows] * scaled[:, columns])
    return variance, np.hstack(gradients)


def _sampling_covariance(inference: Inference, targets: Targets, residual: Array, gradient: Array) -> Array:
    """What sampling the subjects adds: their pull on the average, and its covariance with their scores."""
    subject = inference.model.subject
    cells = (targets.group, subject.codes[targets.source])
    pull = sparse.csr_array((targets.share * residual, cells), shape=(targets.count, len(subject.levels)))
    p = len(inference.model.names)
    scores = pull @ inference.exact.scores
    scores[:, :p] = np.linalg.solve(inference.model.basis.T, scores[:, :p].T).T
    cross = scores @ inference.covariance("observed").matrix[:, : p + 1] @ gradient.T
    return (pull @ pull.T).toarray() + cross + cross.T


def marginal_mean(
    inference: Inference,
    targets: Targets,
    integral: Integral,
    covariance: Array,
    lognormal_sum: bool = False,
    random_covariates: bool = False,
) -> tuple[Array, Array]:
    """The (Q,) estimates and their (Q, Q) covariance, given the covariance of (beta, theta)."""
    link = inference.model.family.link
    variance, by_theta = random_variance(inference, targets)
    mean, by_eta, by_variance = integral(link, targets.offset + targets.X @ inference.estimates.beta, variance)
    estimate = targets.averaging @ mean

    def average(weight: Array, values: Array) -> Array:
        return summing_matrix(targets.group, targets.share * weight, targets.count) @ values

    gradient = np.hstack([average(by_eta, targets.X), average(by_variance, by_theta)])
    covariance = covariance[: gradient.shape[1], : gradient.shape[1]]
    if lognormal_sum and link.name == "log":
        log_gradients = np.hstack([targets.X, by_theta / 2])
        vcov = lognormal_covariance(targets.share * mean, log_gradients, covariance, targets.group, targets.count)
    else:
        vcov = gradient @ covariance @ gradient.T
    if random_covariates:
        vcov += _sampling_covariance(inference, targets, mean - estimate[targets.group], gradient)
    return estimate, vcov
