"""The parameters as they are reported: standard deviations and correlations, the size, and then the coefficients."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.likelihood.laplace.covariance_cells import covariances

Kind = Literal["sd", "correlation", "size", "coefficient"]
RANGES: dict[Kind, tuple[float, float]] = {
    "sd": (0, np.inf),
    "correlation": (-1, 1),
    "size": (0, np.inf),
    "coefficient": (-np.inf, np.inf),
}
_ESCAPING = 0.01  # a coefficient takes part in a separation if it moves eta by this share of what any other does


@dataclass(frozen=True)
class Parameter:
    """One row of a table of intervals."""

    name: str
    kind: Kind
    column: int = 0
    """Its column of X, or of its term."""
    term: int = 0
    other: int = 0
    """A correlation's second column."""


def reported_parameters(model: ModelArrays, free_size: bool) -> list[Parameter]:
    """Every estimated parameter, with the name and in the order that lme4's confint has under oldNames = FALSE."""
    parameters = []
    for k, term in enumerate(model.terms):
        for j, first in enumerate(term.columns):
            parameters.append(Parameter(f"sd_{first}|{term.name}", "sd", j, k))
            parameters += [
                Parameter(f"cor_{term.columns[i]}.{first}|{term.name}", "correlation", j, k, i)
                for i in range(j + 1, term.width)
            ]
    if free_size:
        parameters.append(Parameter("size (negative binomial)" if "size" in model.names else "size", "size"))
    return parameters + [Parameter(name, "coefficient", j) for j, name in enumerate(model.names)]


def reported_values(parameters: list[Parameter], beta: Array, term_covariances: list[Array], alpha: float) -> Array:
    """(R,) the parameters' values. A correlation is NaN where either of its variances is 0."""
    sds = [np.sqrt(np.maximum(covariance.diagonal(), 0)) for covariance in term_covariances]

    def value(parameter: Parameter) -> float:
        k, j, i = parameter.term, parameter.column, parameter.other
        match parameter.kind:
            case "coefficient":
                return beta[j]
            case "size":
                return 1 / alpha if alpha > 0 else np.inf
            case "sd":
                return sds[k][j]
        product = sds[k][i] * sds[k][j]
        return min(max(term_covariances[k][i, j] / product, -1), 1) if product > 0 else np.nan

    return np.array([value(parameter) for parameter in parameters], float)


def covariances_at_cells(variance_parameters: VarianceParameters, cells: Array) -> list[Array]:
    """Each term's (d, d) covariance in its columns' own units, from the (t,) cells of the Cholesky factors."""
    roots = map(np.matmul, variance_parameters.bases, variance_parameters.factors(cells))
    return [root @ root.T for root in roots]


def covariances_at_phi(variance_parameters: VarianceParameters, phi: Array) -> list[Array]:
    """Each term's (d, d) covariance in its columns' own units, from (P,) phi."""
    whitened = covariances(variance_parameters, phi[-1 - len(variance_parameters.diagonal) : -1])
    return [basis @ G @ basis.T for basis, G in zip(variance_parameters.bases, whitened, strict=True)]


def escape_signs(model: ModelArrays, escape: Array | None) -> Array:
    """(p,) 1 or -1 for a coefficient that separation sends to that infinity, and 0 for the rest."""
    if escape is None:
        return np.zeros(len(model.names))
    reach = np.abs(escape) * np.abs(model.X).max(axis=0)
    return np.sign(escape) * (reach > _ESCAPING * reach.max())


def undetermined_coefficients(model: ModelArrays, escape: Array | None) -> Array:
    """(p,) whether each coefficient can change without moving any row that is not separated."""
    if escape is None:
        return np.zeros(len(model.names), bool)
    remaining = model.X[~separated(model.X, escape) & (model.trials > 0)] @ model.basis
    eigenvalues, directions = np.linalg.eigh(remaining.T @ remaining)
    free_movement = np.linalg.norm(model.basis @ directions[:, eigenvalues < 1e-12 * len(model.X)], axis=1)
    return (free_movement > 1e-6 * np.linalg.norm(model.basis, axis=1)) | (escape_signs(model, escape) != 0)
