"""What a prediction is made from and what it gives, and a row's mean over effects that are normal."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pylme4gm.arrays import Array
from pylme4gm.families import Link, Triple
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.quadrature.marginal_integral import exact_integral, exact_mean
from pylme4gm.model.model_rows import Rows

# In eta. Cubic interpolation of the integral on this grid is as accurate as the integral itself, about 1e-10.
_GRID_STEP = 0.005


@dataclass(frozen=True)
class PredictedRows:
    """M rows to predict, with the levels that they belong to."""

    rows: Rows
    levels: list[Array]
    """For each random term, the (M,) rows' fitted levels, or -1 for a new one."""

    def take(self, rows: Array) -> "PredictedRows":
        return PredictedRows(self.rows.take(rows), [levels[rows] for levels in self.levels])

    def new_variance(self, parameters: VarianceParameters, cells: Array) -> tuple[Array, Array]:
        """The (M,) variance that the new levels add to eta, and its (M, t) gradient in these cells."""
        random = [z * (levels < 0)[:, None] for z, levels in zip(self.rows.random, self.levels, strict=True)]
        return parameters.variance(cells, random, len(self.rows.X))


def quadratic_form(gradient: Array, matrix: Array) -> Array:
    """(M,) g' matrix g for each row g of the (M, k) `gradient`, in the first k rows and columns of the matrix."""
    count = gradient.shape[1]
    return np.asarray(np.maximum(np.einsum("mk,mk->m", gradient @ matrix[:count, :count], gradient), 0))


def normal_integral(link: Link, eta: Array, variance: Array) -> Triple:
    """`exact_integral`, which is interpolated from a grid if many rows share one variance."""
    low, high = eta.min(), eta.max()
    points = (high - low) / _GRID_STEP + 4
    if link.name in ("log", "probit") or not 4 * points < len(eta) or variance.min() < variance.max():
        return exact_integral(link, eta, variance)
    grid = low + _GRID_STEP * (np.arange(int(points) + 1) - 1)
    place = (eta - low) / _GRID_STEP
    cell = place.astype(np.intp)
    place -= cell

    def interpolated(values: Array) -> Array:
        windows = np.lib.stride_tricks.sliding_window_view(values, 4).T
        cubic, *lower = np.linalg.solve(np.vander(np.arange(-1.0, 3)), windows)
        result = cubic.take(cell)
        for coefficient in lower:
            result *= place
            result += coefficient.take(cell)
        return np.asarray(result)

    mean, by_eta, by_variance = map(interpolated, exact_integral(link, grid, np.full(len(grid), variance[0])))
    return mean, by_eta, by_variance


def spread_of_mean(link: Link, eta: Array, variance: Array, mean: Array, by_eta: Array) -> Array:
    """The variance of g^-1(eta + b) for b ~ N(0, variance), given the first two parts of its `exact_integral`."""
    if link.name == "log":
        return np.asarray(mean**2 * np.expm1(variance))
    if link.name == "logit":  # the inverse link h has h^2 = h - h'
        square = mean - by_eta
    elif link.name == "probit":
        square = mean - 2 * special.owens_t(eta / np.sqrt(1 + variance), 1 / np.sqrt(1 + 2 * variance))
    else:  # h(eta)^2 = 2 h(eta) - h(eta + log 2)
        square = 2 * mean - exact_mean(link, eta + np.log(2), variance)
    return np.where(variance > 0, np.maximum(square - mean**2, 0), 0)
