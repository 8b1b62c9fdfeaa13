"""A fit's random effects, for any structure: their covariance, their conditional modes, and the model at the modes."""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import split_modes
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.henderson import Henderson
from pylme4gm.likelihood.estimation.newton import SINGULAR
from pylme4gm.model.fitted import FittedModel, per_fit


@per_fit
def whitened_parameters(fit: FittedModel) -> VarianceParameters:
    """The variance parameters on the scale where they do not depend on the units of the random columns."""
    point = fit.search.point
    return VarianceParameters.whitened(fit.model.terms) if point is None else point.likelihood.variance_parameters


@per_fit
def cholesky_factors(fit: FittedModel) -> list[Array]:
    """Each term's (d, d) Lambda on lme4's scale. The covariance of its effects is Lambda Lambda'."""
    return VarianceParameters.of_lme4(fit.model.terms).factors(fit.estimates.theta)


@per_fit
def term_covariances(fit: FittedModel) -> list[tuple[Array, Array, Array]]:
    """Each random term's covariance matrix, its SDs, and its correlations, which are NaN beside an SD of 0."""
    covariances = []
    for factor in cholesky_factors(fit):
        matrix = factor @ factor.T
        sd = np.sqrt(np.diag(matrix))
        products = np.outer(sd, sd)
        covariances.append((matrix, sd, matrix / np.where(products > 0, products, np.nan)))
    return covariances


def is_singular(fit: FittedModel) -> bool:
    """Whether a variance is 0 or a correlation is 1 or -1."""
    parameters = whitened_parameters(fit)
    return bool((parameters.from_theta(fit.estimates.theta)[parameters.diagonal] < SINGULAR).any())


def term_modes(fit: FittedModel) -> list[Array]:
    """Each term's (levels, d) conditional modes b, on the link scale."""
    return split_modes(fit.model.terms, fit.estimates.modes)


def random_part(fit: FittedModel, term_matrices: list[Array] | None = None) -> Array:
    """(N,) Z b at the modes. `term_matrices` replaces each term's (N, d) model matrix."""
    terms, total = fit.model.terms, np.zeros(len(fit.model.y))
    for term, z, modes in zip(terms, term_matrices or [term.values for term in terms], term_modes(fit), strict=True):
        total += np.einsum("nd,nd->n", z, modes[term.codes])
    return total


@per_fit
def linear_predictor(fit: FittedModel) -> Array:
    """(N,) offset + X beta + Z b at the modes."""
    return fit.model.offset + fit.model.X @ fit.estimates.beta + random_part(fit)


@per_fit
def working_weights(fit: FittedModel) -> Array:
    """(N,) the diagonal of the paper's W~, recomputed at the modes: the one that lme4 stores is an iteration old."""
    return fit.model.family.weight(fit.model.trials, linear_predictor(fit), 1 / fit.estimates.size)


@per_fit
def henderson_equations(fit: FittedModel) -> Henderson:
    """The mixed-model equations at the modes, factored."""
    return Henderson(fit.model, working_weights(fit), cholesky_factors(fit), fit.ridge)
