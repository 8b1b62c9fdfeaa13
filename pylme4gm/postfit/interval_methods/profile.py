"""Profile-likelihood limits of a fit, with what their reader is to be told."""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import listing
from pylme4gm.likelihood.confidence.profile import BETTER, profile_limits
from pylme4gm.likelihood.confidence.reported_parameters import Parameter
from pylme4gm.model.fitted import FittedModel
from pylme4gm.notices import add_warning
from pylme4gm.postfit.interval_methods.maximised_likelihood import (
    names_where,
    separated_parameters,
    separation_signs,
    surface_of,
    unidentified_parameters,
)
from pylme4gm.progress import stages


def profiled_limits(fit: FittedModel, parameters: list[Parameter], z: float) -> Array:
    """(R, 2) the limits at which twice the loss of log-likelihood is z squared."""
    signs, unidentified = separation_signs(fit, parameters), unidentified_parameters(fit, parameters)
    unbounded = np.column_stack([signs < 0, signs > 0]) | unidentified[:, None]
    with stages() as stage:
        profile = profile_limits(
            surface_of(fit),
            parameters,
            unbounded,
            z,
            lambda k: stage(f"Profiling parameter {k + 1} of {len(parameters)}"),
        )
    if profile.gain > BETTER:
        values = ", ".join(f"{parameters[k].name} = {value:.4g}" for k, value in enumerate(profile.values))
        add_warning(
            f"The profile found a better maximum than the fit's: the log-likelihood is {profile.gain:.3g} higher at "
            f"{values}. The limits are measured from there, while the estimates are the fit's. Refit with the default "
            "settings, or simplify the model."
        )
    is_size = np.array([parameter.kind == "size" for parameter in parameters], bool)
    is_infinite = np.isinf(profile.limits).any(axis=1) & ~unidentified
    separated = separated_parameters(fit, parameters)
    causes = {
        "the data are separated": is_infinite & separated,
        "the data do not rule out the Poisson model": is_infinite & is_size,
        "the data set no bound on that side": is_infinite & ~separated & ~is_size,
    }
    for cause, mask in causes.items():
        if names := names_where(parameters, mask):
            add_warning(f"The profile of {listing(names)} never crosses the cutoff, so a limit is infinite: {cause}.")
    if failed := names_where(parameters, np.isnan(profile.limits).sum(axis=1) > 0):
        add_warning(
            f"The profile of {listing(failed)} could not be followed to the cutoff, so a limit is NaN. Use "
            "method='bootstrap', or simplify the model."
        )
    return profile.limits
