"""The likelihood that a fit maximised, and the parameters on which its data set no bound."""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import FitError
from pylme4gm.likelihood.confidence.reported_parameters import Parameter, escape_signs, undetermined_coefficients
from pylme4gm.likelihood.confidence.surfaces import LaplaceSurface, QuadratureSurface, Surface
from pylme4gm.likelihood.laplace.capacity import dense_fits_in_memory, suits_blocked_factor
from pylme4gm.likelihood.laplace.likelihood import LaplaceLikelihood
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import likelihood_of, unidentified_cells
from pylme4gm.model.inference.random_effects import whitened_parameters


def surface_of(fit: FittedModel) -> Surface:
    """The quadrature with the fit's own nodes, or Laplace's approximation if that is what it maximised."""
    model, estimates = fit.model, fit.estimates
    size = None if fit.free_size else estimates.size
    if fit.structure.has_scores and (fit.structure.in_paper or fit.nodes > 1 or not suits_blocked_factor(model.terms)):
        quadrature = likelihood_of(fit)
        psi = quadrature.parameters(estimates.beta, estimates.theta, estimates.size)
        return QuadratureSurface(quadrature, fit.nodes, psi, size)
    if not dense_fits_in_memory(model.terms):
        raise FitError(
            "The random effects have too many levels for a profile or a bootstrap to fit in memory. "
            "Use method='wald', or lme4's confint on fit.to_r()."
        )
    laplace = LaplaceLikelihood(model, whitened_parameters(fit))
    return LaplaceSurface(laplace, laplace.parameters(estimates.beta, estimates.theta, estimates.size), size)


def separation_signs(fit: FittedModel, parameters: list[Parameter]) -> Array:
    """(R,) 1 or -1 for a coefficient that separation sends to that infinity, and 0 for every other parameter."""
    return np.pad(escape_signs(fit.model, fit.escape), (len(parameters) - len(fit.model.names), 0))


def separated_parameters(fit: FittedModel, parameters: list[Parameter]) -> Array:
    """(R,) whether each parameter is a coefficient that separation leaves without a finite estimate."""
    return np.pad(undetermined_coefficients(fit.model, fit.escape), (len(parameters) - len(fit.model.names), 0))


def unidentified_parameters(fit: FittedModel, parameters: list[Parameter]) -> Array:
    """(R,) whether the data say nothing about each parameter. The first t of them match the cells, place for place."""
    cells = unidentified_cells(fit) if fit.structure.has_scores else np.zeros(0, bool)
    return np.pad(cells, (0, len(parameters) - len(cells)))


def names_where(parameters: list[Parameter], mask: Array) -> list[str]:
    return [parameters[k].name for k in np.flatnonzero(mask)]
