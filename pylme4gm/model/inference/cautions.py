"""The warnings that a fit passes on to every mean or prediction made from it."""

from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import unidentified_cells
from pylme4gm.model.inference.convergence import FAR, distance_from_exact_optimum
from pylme4gm.model.inference.covariances import FEW_UNITS
from pylme4gm.model.structures import WITH_SCORES


def fit_warnings(fit: FittedModel, needs_optimum: bool = True, results: str = "means") -> list[str]:
    """A warning if the fit has not converged or, if `needs_optimum`, is far from the exact likelihood's maximum."""
    if not fit.converged:
        return [f"The fit did not converge, so these {results} are not to be reported. See its messages."]
    if not needs_optimum or (distance := distance_from_exact_optimum(fit)) <= FAR:
        return []
    remedy = "" if unidentified_cells(fit).any() else " Refit with nagq='auto'."
    return [
        f"The fit (nagq={fit.estimates.nagq}) lies {distance:.2g} standard errors from the "
        f"optimum of the exact likelihood, so these {results} are approximate.{remedy}"
    ]


def few_units_warnings(fit: FittedModel, where: str = "") -> list[str]:
    """A warning if there are too few independent units for large-sample intervals. `where` places the remedy."""
    name, count = fit.units
    remedy = f"Use covariance='jackknife'{where}."
    if not fit.structure.has_scores:
        remedy = f"No correction is offered for this model: covariance='jackknife' needs {WITH_SCORES}."
    problem = f"There are only {count} {name}, so these large-sample intervals may be too narrow."
    return [f"{problem} {remedy}"] if count < FEW_UNITS else []
