"""The fit without each fixed term that no other contains, on the same rows, as R's drop1 has them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pylme4gm import rbridge
from pylme4gm.assessment.common_likelihood import needs_lme4, refitted_loglik
from pylme4gm.errors import muted
from pylme4gm.likelihood.design.column_space import same_span
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.model.fitted import FittedModel, origin_for_r
from pylme4gm.model.model_rows import not_rebuilt
from pylme4gm.postfit.update import update


def smaller_models(fit: FittedModel) -> Iterator[tuple[str, ModelArrays]]:
    """Each term's label, and the model without it. R's whole design must first span the fit's own."""
    reply, count = rbridge.call("droppable_terms", origin=origin_for_r(fit.origin)), len(fit.model.y)
    whole = reply["X"].reshape(count, -1)
    if not same_span(whole, fit.model.X):
        raise not_rebuilt("X")
    for term in reply.get("terms", ()):
        X = np.ascontiguousarray(term["X"] if "X" in term else whole[:, term["columns"].astype(np.intp) - 1])
        yield term["label"][0], replace(fit.model, X=X, names=[f"column {k}" for k in range(X.shape[1])], dropped=[])


def loglik_without(fit: FittedModel, label: str, model: ModelArrays, nodes: int | None) -> float:
    """The maximum log-likelihood of `model`, which is the fit's without that term. NaN if it is not reached."""
    if not needs_lme4(fit):
        return refitted_loglik(fit, model, nodes)
    with muted():
        refit = update(fit, f"~ . - {label}", fit.data, {})
    return refit.loglik if refit.converged else math.nan
