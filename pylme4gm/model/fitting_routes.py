"""The estimates for a model frame that R holds, by the quickest route that applies (docs/methods.md, "Fitting").

`_routes` lists the cases. Each names its routes, and one that fails hands over to the next.

| Route                    | Finds the optimum                        | lme4's part                                  |
| `_quadrature_search`     | numpy, by adaptive quadrature            | confirms it                                  |
| `_laplace_search`        | numpy, by the blocked Cholesky factor    | confirms it                                  |
| `_lme4_search`           | bobyqa in r/, with scaled steps          | its Laplace deviance, with a sparse factor   |
| `_glmer_call_with_nodes` | glmer, with numpy's node count and size  | the fit                                      |
| `_glmer_call`            | glmer, glmer.nb or glm, as a user calls  | the fit, by Laplace                          |
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.errors import FitError
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.nesting import Nesting
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.glm import GlmFit
from pylme4gm.likelihood.estimation.maximum_likelihood import REPEATED_ROWS, Optimum, find_optimum
from pylme4gm.likelihood.estimation.node_count import NODE_SHIFT
from pylme4gm.likelihood.laplace.capacity import check_memory, suits_blocked_factor
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, saturated_loglik
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.fitted import SearchResult
from pylme4gm.model.settings import Settings
from pylme4gm.notices import add_warning

_FIRST_STEP = 0.005  # of lme4's optimiser, in standard errors
# From this many rows lme4 evaluates its deviance once, and numpy's gradient tests the optimum in place of bobyqa.
_MANY_ROWS = 20_000
# lme4's inner iteration leaves its deviance this uncertain, under a link that is not canonical or with huge counts.
_DEVIANCE_GAP, _RELATIVE_GAP = 0.01, 1e-6


@dataclass(frozen=True)
class OpenFrame:
    """A model that is ready to be fitted. R holds its frame under `key`."""

    key: str
    model: ModelArrays
    nesting: Nesting | None
    settings: Settings


@dataclass(frozen=True)
class _Fitting:
    """What the routes of one fit share."""

    frame: OpenFrame
    glm: GlmFit
    stage: Callable[[str], None]

    @cached_property
    def optimum(self) -> Optimum:
        """The maximum of the quadrature likelihood, with its node count."""
        model, nesting, settings = self.frame.model, self.frame.nesting, self.frame.settings
        assert nesting is not None
        self.stage("Finding the optimum and the number of nodes")
        likelihood = Likelihood(model, nesting, VarianceParameters.whitened(model.terms))
        return find_optimum(likelihood, self.glm, settings.size, settings.nagq)


_Answer = tuple[Estimates, SearchResult]
_Route = Callable[[_Fitting], _Answer]


def _routes(frame: OpenFrame) -> list[_Route]:
    """The routes to try in turn, by the first case that applies."""
    model, settings = frame.model, frame.settings
    is_crossed = frame.nesting is None  # or with too many factors or columns for quadrature
    if settings.nagq == 1 and not settings.warm_start:
        return [_glmer_call]
    if model.has_one_intercept and not settings.warm_start:
        return [_glmer_call_with_nodes]
    if model.has_one_intercept:
        return [_quadrature_search, _glmer_call_with_nodes]
    if settings.handing_to_lme4:
        return [_glmer_call]
    if not model.terms:
        return [_quadrature_search, _glmer_call]
    if is_crossed and suits_blocked_factor(model.terms):
        return [_laplace_search, _lme4_search, _glmer_call]
    if is_crossed:
        return [_lme4_search, _glmer_call]
    # Sites or slopes are left.
    if settings.nagq == 1 and _has_repeated_responses(frame) and suits_blocked_factor(model.terms):
        return [_laplace_search, _lme4_search, _glmer_call]
    return [_quadrature_search, _lme4_search, _glmer_call]


def _has_repeated_responses(frame: OpenFrame) -> bool:
    """Whether subjects have enough rows to rule out the ridges that only the quadrature's search knows."""
    assert frame.nesting is not None
    return np.count_nonzero(frame.model.trials) >= REPEATED_ROWS * (frame.nesting.group.max() + 1)


def find_estimates(frame: OpenFrame, glm: GlmFit, stage: Callable[[str], None]) -> _Answer:
    """The estimates, and what the numpy search knows of them. It starts from `glm`; `stage` shows the progress."""
    model = frame.model
    if frame.nesting is None:
        check_memory(model.terms)
    fitting, routes = _Fitting(frame, glm, stage), _routes(frame)
    for route in routes[:-1]:
        try:
            return route(fitting)
        except FitError as error:
            laplace = "" if model.has_one_intercept or not model.terms else ", with Laplace's approximation"
            add_warning(f"The warm start failed, so lme4 started cold{laplace}. ({error})")
    return routes[-1](fitting)


# The routes. Each raises FitError if it fails.


def _quadrature_search(fitting: _Fitting) -> _Answer:
    """The quadrature's optimum, as lme4 confirms it."""
    frame, optimum = fitting.frame, fitting.optimum
    fitting.stage(
        f"Fitting with lme4 (nAGQ = {optimum.nagq})" if frame.model.has_one_intercept else "Checking the fit in R"
    )
    confirmed = _confirmed_by_lme4(frame, optimum)
    _warn_of_node_limit(optimum)
    return confirmed


def _laplace_search(fitting: _Fitting) -> _Answer:
    """numpy's Laplace estimates, with lme4's deviance and modes there. That deviance must be numpy's."""
    from pylme4gm.model.laplace_estimates import laplace_estimates  # slow to import

    frame, is_crossed = fitting.frame, fitting.frame.nesting is None
    fitting.stage("Finding the optimum")
    # A nested model's covariances all come from the quadrature, whichever search finds its estimates.
    estimates, random = laplace_estimates(frame.model, fitting.glm, frame.settings.size, derivatives=is_crossed)
    fitting.stage("Checking the fit in R")
    reply = rbridge.call_with_warnings(
        "laplace_at",
        key=frame.key,
        response=frame.model.response_for_r(),
        size=estimates.size,
        theta=estimates.theta,
        beta=estimates.beta,
        random=random,
    )
    deviance = float(reply["deviance"][0])
    _check_agreement(deviance, -estimates.deviance / 2)
    # A crossed fit's convergence is judged again from its derivatives. A nested one keeps none, so the search vouches.
    search = SearchResult() if is_crossed else SearchResult(reached=True)
    return replace(estimates, deviance=deviance, modes=reply["modes"].ravel()), search


def _lme4_search(fitting: _Fitting) -> _Answer:
    """The minimum of lme4's Laplace deviance, as `fit_general` in r/ finds it with no help from numpy."""
    frame = fitting.frame
    fitting.stage("Fitting with lme4")
    response = frame.model.response_for_r()
    reply = rbridge.call_with_warnings("fit_general", key=frame.key, response=response, size=frame.settings.size)
    return Estimates.from_r(reply, 1), SearchResult()


def _glmer_call_with_nodes(fitting: _Fitting) -> _Answer:
    """glmer's fit of one intercept from a cold start, with the optimum's node count and size."""
    frame, optimum = fitting.frame, fitting.optimum
    fitting.stage(f"Fitting with lme4 (nAGQ = {optimum.nagq})")
    _warn_of_node_limit(optimum)
    # Before lme4 2.1-0 glmer.nb is right only for Laplace, so the size comes from the joint maximum.
    estimates = _call_glmer(frame, _size_at(optimum, frame.settings), optimum.nagq, frame.settings.control)
    return estimates, _search_result(optimum, estimates)


def _glmer_call(fitting: _Fitting) -> _Answer:
    """The Laplace fit of lme4's own call, or with no random term that of R's glm."""
    frame = fitting.frame
    fitting.stage("Fitting with lme4")
    return _call_glmer(frame, frame.settings.size, 1, frame.settings.control), SearchResult()


# The routes' steps.


def _warn_of_node_limit(optimum: Optimum) -> None:
    if optimum.node_shift > 2 * NODE_SHIFT:
        add_warning(
            f"At most {optimum.nagq} nodes are allowed here, and more would move the estimates by about "
            f"{optimum.node_shift:.2g} standard errors."
        )


def _call_glmer(
    frame: OpenFrame, size: float | None, nagq: int, control: Mapping[str, Any] | None, start: Optimum | None = None
) -> Estimates:
    """The estimates of lme4's own call, as a user of R would make it."""
    values = None if start is None else {"theta": start.theta, "fixef": start.beta}
    reply = rbridge.call_with_warnings(
        "fit_by_call", key=frame.key, size=size, nagq=nagq, control=control, start=values
    )
    estimates = Estimates.from_r(reply, nagq)
    if not np.isfinite(estimates.deviance):
        raise FitError(
            "lme4's quadrature overflowed, as it does with very many subjects. Use warm_start=True without "
            "control=, which works through the subjects in blocks."
        )
    return estimates


def _size_at(optimum: Optimum, settings: Settings) -> float:
    """The negative binomial size at which lme4 is to work: the user's, or else the optimum's."""
    alpha = optimum.point.alpha
    return settings.size if settings.size is not None else 1 / alpha if alpha > 0 else np.inf


def _search_result(optimum: Optimum, estimates: Estimates) -> SearchResult:
    """What still holds of the optimum at lme4's estimates: all of it, unless lme4 moved them."""
    if not np.array_equal(estimates.beta, optimum.beta):
        return SearchResult(point=estimates.point_in(optimum.point.likelihood))
    return SearchResult(
        point=optimum.point,
        information=optimum.information,
        reached=optimum.reached,
        exact_nodes=optimum.exact_nodes,
        node_shift=optimum.node_shift,
    )


def _confirmed_by_lme4(frame: OpenFrame, optimum: Optimum) -> _Answer:
    """lme4's estimates from a start at the optimum. FitError if its deviance there is not numpy's.

    Where lme4 has the same likelihood, its optimiser has the last word. Where it has no quadrature, it evaluates
    Laplace's approximation at the optimum, and that is compared.
    """
    if frame.settings.control is not None:
        control = {"nAGQ0initStep": False, "tolPwrss": 1e-10, **frame.settings.control}
        estimates = _call_glmer(frame, _size_at(optimum, frame.settings), optimum.nagq, control, optimum)
        return estimates, _search_result(optimum, estimates)
    nodes_in_r = optimum.nagq if frame.model.has_one_intercept else 1
    estimates = _start_lme4_at(optimum, frame, nodes_in_r)
    search = _search_result(optimum, estimates)
    assert search.point is not None
    if optimum.nagq == optimum.exact_nodes:
        search.point.evaluate(optimum.nagq, information=True, scores=True)  # needed next, and serves here too
    loglik = search.point.loglik(nodes_in_r)
    # With more than one node, some versions of lme4 leave out the saturated term.
    if nodes_in_r > 1 and not _agrees(estimates.deviance, loglik):
        loglik -= saturated_loglik(frame.model, 1 / estimates.size)
    _check_agreement(estimates.deviance, loglik)
    if nodes_in_r != optimum.nagq:
        estimates = replace(estimates, deviance=-2 * search.point.loglik(optimum.nagq))
    return estimates, search


def _start_lme4_at(optimum: Optimum, frame: OpenFrame, nodes_in_r: int) -> Estimates:
    """R's estimates from that start. It optimises only if `nodes_in_r` is the optimum's own count: see `_MANY_ROWS`."""
    model, representatives = frame.model, optimum.point.likelihood.representatives
    response = model.response_for_r()
    if representatives is not None:
        response["alike"] = (representatives + 1).astype(np.int32)
    shared = {"key": frame.key, "response": response, "size": _size_at(optimum, frame.settings)}
    if model.terms:
        is_settled = len(model.y) >= _MANY_ROWS and optimum.reached and optimum.remaining_step() < _FIRST_STEP
        reply = rbridge.call_with_warnings(
            "fit_from_start",
            **shared,
            nagq=nodes_in_r,
            start=np.append(optimum.theta, optimum.beta),
            scale=optimum.scale(_FIRST_STEP) if nodes_in_r == optimum.nagq and not is_settled else None,
            random=optimum.point.random_part(),
        )
    else:
        reply = rbridge.call_with_warnings("confirm_glm", **shared, beta=optimum.beta)
    estimates = Estimates.from_r(reply, optimum.nagq)
    # A column of Lambda and its negative give the same model.
    return replace(estimates, theta=VarianceParameters.of_lme4(model.terms).to_theta(estimates.theta))


def _agrees(deviance: float, loglik: float) -> bool:
    return abs(deviance + 2 * loglik) < _DEVIANCE_GAP + _RELATIVE_GAP * abs(loglik)


def _check_agreement(deviance: float, loglik: float) -> None:
    """Raise FitError unless R's deviance and the numpy log-likelihood, which are separate programs, agree."""
    if not _agrees(deviance, loglik):
        raise FitError(f"lme4's deviance differs from the numpy likelihood's by {abs(deviance + 2 * loglik):.3g}.")
