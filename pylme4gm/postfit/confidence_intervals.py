"""Confidence intervals for every parameter of a fit. docs/intervals.md has the methods."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.errors import check_between, check_choice, check_flag, check_whole, listing
from pylme4gm.intervals import critical_value
from pylme4gm.likelihood.confidence.reported_parameters import RANGES, Parameter, reported_parameters, reported_values
from pylme4gm.likelihood.estimation.covariance import CovarianceKind
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.covariances import checked_coefficient_kind
from pylme4gm.model.inference.random_effects import cholesky_factors
from pylme4gm.notices import add_warning, collected
from pylme4gm.postfit.interval_methods.bootstrap import bootstrap_limits
from pylme4gm.postfit.interval_methods.maximised_likelihood import (
    names_where,
    separated_parameters,
    unidentified_parameters,
)
from pylme4gm.postfit.interval_methods.profile import profiled_limits
from pylme4gm.postfit.interval_methods.wald import wald_limits
from pylme4gm.randomness import generator

METHODS = ("wald", "profile", "bootstrap")
_DEFAULT_REPLICATES = 1000
_RATIO_LINKS = ("logit", "log", "cloglog")  # of odds, rates and hazards


def _argument_warnings(
    fit: FittedModel, method: str, exponentiate: bool, replicates: int, rng: object, covariance: str | None
) -> Iterator[str]:
    """A warning for each argument that has no effect, or another than its name suggests."""
    if method != "bootstrap":
        if replicates != _DEFAULT_REPLICATES:
            yield f"replicates={replicates} has no effect with method={method!r}. It is for method='bootstrap'."
        if rng is not None:
            yield f"rng has no effect with method={method!r}. It is for method='bootstrap'."
    if covariance is not None and method != "wald":
        yield f"covariance={covariance!r} has no effect with method={method!r}. It is for method='wald'."
    if exponentiate and not fit.model.names:
        yield "exponentiate=True has no effect: the model has no fixed effects."
    elif exponentiate and fit.model.link_name not in _RATIO_LINKS:
        yield (
            f"Under the {fit.model.link_name} link an exponentiated coefficient is no odds, rate or hazard ratio. "
            "Leave exponentiate out, or fit with link='logit'."
        )


def _without_false_bounds(fit: FittedModel, parameters: list[Parameter], method: str, limits: Array) -> Array:
    """The limits, with the whole range for a parameter that the method cannot bound. Adds a warning for each cause."""
    unidentified = unidentified_parameters(fit, parameters)
    separated = separated_parameters(fit, parameters) & (method != "profile")
    if names := names_where(parameters, unidentified):
        add_warning(
            f"Each subject has one binary trial, so the data say nothing about {listing(names)}, and the limits are "
            "the whole range. The coefficients' scale depends on it, so do not report their intervals: leave the "
            "random term out."
        )
    if names := names_where(parameters, separated):
        add_warning(
            f"The data are separated, so method={method!r} gives no finite limit for {listing(names)}. "
            "method='profile' finds any that there is."
        )
    ranges = np.reshape([RANGES[parameter.kind] for parameter in parameters], (-1, 2))
    return np.where((unidentified | separated)[:, None], ranges, limits)


def confint(
    fit: FittedModel,
    method: str,
    level: float,
    exponentiate: bool,
    replicates: int,
    rng: object,
    covariance: CovarianceKind | None,
) -> pd.DataFrame:
    """estimate, conf_low and conf_high, indexed by parameter.

    Its `attrs` have the `method`, the `level` and the `notes`, and for the bootstrap `replicates` and `failed_refits`.
    """
    check_choice("method", method, METHODS)
    tail = (1 - check_between("level", level, 0, 1)) / 2
    z = float(critical_value(tail, None))
    check_flag("exponentiate", exponentiate)
    replicates, random = check_whole("replicates", replicates, 1), generator(rng)
    parameters, counts = reported_parameters(fit.model, fit.free_size), {}
    with collected() as notices:
        add_warning(*_argument_warnings(fit, method, exponentiate, replicates, rng, covariance))
        if not fit.converged:
            add_warning("The fit did not converge, so do not report these intervals. Its messages say what to do.")
        if method == "bootstrap":
            limits, failed = bootstrap_limits(fit, parameters, tail, replicates, random)
            counts = {"replicates": replicates, "failed_refits": failed}
        elif method == "profile":
            limits = profiled_limits(fit, parameters, z)
        else:
            limits = wald_limits(fit, parameters, z, checked_coefficient_kind(fit, covariance))
        limits = _without_false_bounds(fit, parameters, method, limits)
    term_covariances = [factor @ factor.T for factor in cholesky_factors(fit)]
    estimates = reported_values(parameters, fit.estimates.beta, term_covariances, 1 / fit.estimates.size)
    values = np.column_stack([estimates, limits])
    if exponentiate:
        coefficients = values[len(parameters) - len(fit.model.names) :]
        with np.errstate(over="ignore"):
            np.exp(coefficients, out=coefficients)
    names = pd.Index([parameter.name for parameter in parameters], name="parameter")
    table = pd.DataFrame(values, index=names, columns=["estimate", "conf_low", "conf_high"])
    table.attrs.update(method=method, level=float(level), notes=notices.issue(), **counts)
    return table
