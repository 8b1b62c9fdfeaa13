"""A fitted model with its rows in the order of their draws, as the arrays that batched_modes.py works on."""

from dataclasses import dataclass, replace

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.factor_effects import factor_effects
from pylme4gm.likelihood.estimation.batched_modes import Rows, SphericalDesign
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.random_effects import term_modes, whitened_parameters
from pylme4gm.postfit.draw_order import DrawOrder


@dataclass(frozen=True)
class OrderedModel:
    """N rows and q spherical effects. The effects of X, if it is there, are the coefficients' changes from the fit."""

    design: SphericalDesign
    rows: Rows
    y: Array
    """(N, 1)"""
    modes: Array
    """(q, 1)"""


def ordered_model(fit: FittedModel, order: DrawOrder, *, free_coefficients: bool) -> OrderedModel:
    """The fit's arrays in this order, with the coefficients among the effects or held at their estimates.

    As effects they have a unit of information each, which is next to none, and keeps them finite under separation.
    """
    model, parameters, b = fit.model, whitened_parameters(fit), term_modes(fit)
    X = model.X[order.rows] @ model.basis if free_coefficients else np.zeros((len(model.y), 0))
    factors, modes = [], [np.zeros(X.shape[1])]
    for factor in factor_effects(model.terms, parameters, fit.estimates.theta):
        codes = order.codes[factor.terms[0]]
        level_in_model = np.zeros(factor.levels, dtype=np.intp)
        level_in_model[codes] = factor.codes[order.rows]
        whitened = np.vstack([np.linalg.solve(parameters.bases[k], b[k][level_in_model].T) for k in factor.terms])
        modes.append((np.linalg.pinv(factor.root, 1e-8) @ whitened).ravel())
        factors.append(replace(factor, codes=codes, z=factor.z[order.rows]))
    fixed = model.offset + model.X @ fit.estimates.beta
    rows = Rows(model.family, model.trials[order.rows, None], fixed[order.rows, None], 1 / fit.estimates.size)
    return OrderedModel(SphericalDesign(X, factors), rows, model.y[order.rows, None], np.concatenate(modes)[:, None])
