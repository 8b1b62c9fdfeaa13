"""The finite-difference Hessian of lme4's deviance in (theta, beta): taking it, inverting it, and judging it."""

import numpy as np

from pylme4gm import rbridge
from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.covariance import Covariance, hessian_covariance, hessian_fault
from pylme4gm.likelihood.estimation.newton import SINGULAR
from pylme4gm.likelihood.laplace.capacity import suits_blocked_factor
from pylme4gm.model.fitted import FittedModel, origin_for_r, per_fit
from pylme4gm.model.inference.random_effects import henderson_equations, random_part, whitened_parameters


@per_fit
def _differenced_in_r(fit: FittedModel) -> tuple[Array, Array]:
    """The deviance's gradient and Hessian, taken afresh with steps scaled to the standard errors."""
    model, estimates = fit.model, fit.estimates
    reply = rbridge.call(
        "deviance_derivatives",
        origin=origin_for_r(fit.origin),
        response=model.response_for_r(),
        family=model.family_name,
        link=model.link_name,
        size=estimates.size,
        nagq=estimates.nagq,
        theta=estimates.theta,
        beta=estimates.beta,
        random=random_part(fit),
        scale=henderson_equations(fit).step_scale,
    )
    return reply["gradient"], reply["hessian"]


@per_fit
def _differenced_in_numpy(fit: FittedModel) -> tuple[Array, Array] | None:
    """The same from numpy's exact Laplace gradient, at the fit's size. None if the modes cannot be found."""
    # These load scipy.linalg, which is slow to import, and which other fits do without.
    from pylme4gm.likelihood.laplace.likelihood import LaplaceLikelihood
    from pylme4gm.likelihood.laplace.lme4_derivatives import lme4_derivatives
    from pylme4gm.likelihood.laplace.search import observed_information

    likelihood, estimates = LaplaceLikelihood(fit.model, whitened_parameters(fit)), fit.estimates
    try:
        point = likelihood.at(likelihood.parameters(estimates.beta, estimates.theta, estimates.size))
        return lme4_derivatives(point, observed_information(point, free_size=False), estimates.theta)
    except np.linalg.LinAlgError:
        return None


def deviance_derivatives(fit: FittedModel) -> tuple[Array, Array]:
    """The (t + p,) gradient and the Hessian: the estimates' own if they are sound, and else taken afresh."""
    estimates = fit.estimates
    if estimates.gradient is None or estimates.hessian is None or stored_hessian_fault(fit):
        is_covered = fit.nodes == 1 and suits_blocked_factor(fit.model.terms)
        in_numpy = _differenced_in_numpy(fit) if is_covered else None
        return _differenced_in_r(fit) if in_numpy is None else in_numpy
    return estimates.gradient, estimates.hessian


def scripted_hessian(fit: FittedModel) -> Array:
    """The Hessian of the authors' script: the one that lme4 stored, sound or not, if there is one."""
    return _differenced_in_r(fit)[1] if fit.estimates.hessian is None else fit.estimates.hessian


def free_theta(fit: FittedModel) -> Array:
    """(t,) whether each element of theta is away from zero, judged in units of the linear predictor."""
    if fit.structure.lme4_covariance == "as_scripted":  # the script inverts the whole Hessian, even at sigma = 0
        return np.array([True])
    terms, rows, _ = whitened_parameters(fit).cells
    scales = [np.sqrt(np.mean(term.values**2, axis=0)) for term in fit.model.terms]
    return np.abs(fit.estimates.theta) * [scales[k][row] for k, row in zip(terms, rows, strict=True)] >= SINGULAR


def theta_covariance(
    fit: FittedModel, matrix: Array, notes: tuple[str, ...] = (), warnings: tuple[str, ...] = ()
) -> Covariance:
    """The record for a covariance of beta, or of (beta, theta), with the remaining parameters taken as known."""
    theta = fit.estimates.theta
    return Covariance(
        matrix=np.pad(matrix, (0, len(fit.model.names) + len(theta) + 1 - len(matrix))),
        variance_parameters=VarianceParameters.of_lme4(fit.model.terms),
        cells=theta,
        notes=notes,
        warnings=warnings,
    )


def invert_hessian(fit: FittedModel, hessian: Array) -> tuple[Covariance | None, str | None]:
    """The covariance that a Hessian gives, if any, and what is wrong with it, if anything."""
    matrix, is_free = hessian_covariance(hessian, free_theta(fit), fit.model.basis, fit.ridge) or (None, True)
    fault = hessian_fault(matrix, henderson_equations(fit).beta_covariance)
    held = "A variance parameter is on its boundary or not identified, and is held fixed in the covariance."
    return None if matrix is None else theta_covariance(fit, matrix, () if np.all(is_free) else (held,)), fault


@per_fit
def stored_hessian_fault(fit: FittedModel) -> str | None:
    """What is wrong with the Hessian that lme4 stored. None if nothing is, or it stored none."""
    return None if fit.estimates.hessian is None else invert_hessian(fit, fit.estimates.hessian)[1]


def has_sound_hessian(fit: FittedModel) -> bool:
    """Whether R's vcov() of this model rests on a matrix that can be trusted."""
    if fit.structure.lme4_covariance == "as_glm":
        return fit.estimates.by_r
    return fit.estimates.hessian is not None and not stored_hessian_fault(fit)
