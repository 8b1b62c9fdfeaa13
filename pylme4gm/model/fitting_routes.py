"""Getting the estimates for a frame that R holds, by the quickest route that applies."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pylme4gm import limits, rbridge
from pylme4gm.data.recipe import Recipe
from pylme4gm.errors import DataError, FitError
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.nesting import find_nesting
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.glm import fit_without_effects
from pylme4gm.likelihood.estimation.maximum_likelihood import Optimum, find_optimum
from pylme4gm.likelihood.estimation.node_count import NODE_SHIFT
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, saturated_loglik
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.inference import Inference
from pylme4gm.model.integrated import Integrated
from pylme4gm.model.structures import WITH_SCORES, inference_for

_FIRST_STEP = 0.005  # of lme4's optimiser, in standard errors


@dataclass(frozen=True)
class Settings:
    size: float | None
    """None if it is to be estimated; infinite for the Poisson and binomial families."""
    nagq: int | None
    """None for "auto"."""
    warm_start: bool
    control: Mapping[str, Any] | None


class Fitter:
    def __init__(self, key: str, model: ModelArrays, recipe: Recipe, settings: Settings, notes: list[str]) -> None:
        self.key, self.model, self.recipe, self.settings, self.notes = key, model, recipe, settings, notes
        self.nesting = find_nesting(model)
        self._check_settings()
        self.plain = fit_without_effects(model)

    def _check_settings(self) -> None:
        model, settings, nagq = self.model, self.settings, self.settings.nagq or 1
        columns = sum(term.width for term in model.terms)
        if not model.terms and settings.control is not None:
            raise DataError("control= is for lme4, which does not fit a model with no random term. Leave it out.")
        if nagq == 1 or not model.terms or model.has_one_intercept:
            return
        if self.nesting is None:
            raise DataError(f"nagq={nagq} needs a model with {WITH_SCORES}. Use nagq='auto' or 1.")
        if settings.control is not None or not settings.warm_start:
            raise DataError(
                f"nagq={nagq} cannot be used with control= or warm_start=False, which hand the fit to lme4: for "
                "these random effects it has only Laplace. Leave those out, or use nagq=1."
            )
        if nagq > limits.NODES_BY_COLUMNS[columns]:
            raise DataError(
                f"nagq={nagq} is too many for {columns} random columns, where the nodes multiply. Use at most "
                f"{limits.NODES_BY_COLUMNS[columns]}, or nagq='auto'."
            )

    def _settings_warnings(self) -> list[str]:
        """The warnings for settings that do less, or more, than their names say."""
        settings, model = self.settings, self.model
        if not model.terms:
            idle = (settings.nagq or 1) > 1
            return [f"nagq={settings.nagq} has no effect: the model has no random term to integrate over."] * idle
        handing_over = ["control="] * (settings.control is not None) + ["warm_start=False"] * (not settings.warm_start)
        if not handing_over or settings.nagq is not None or model.has_one_intercept or self.nesting is None:
            return []
        return [
            f"With {' and '.join(handing_over)} the fit is lme4's, which for these random effects means Laplace's "
            f"approximation in place of quadrature. Leave {'them' if handing_over[1:] else 'it'} out for quadrature, "
            "or give nagq=1 if Laplace is what you want."
        ]

    def run(self, stage: Callable[[str], None]) -> Inference:
        settings, model = self.settings, self.model
        self.notes += self._settings_warnings()
        handed_over = not settings.warm_start or settings.control is not None
        by_lme4_alone = (settings.nagq == 1 and not settings.warm_start) or (
            handed_over and not model.has_one_intercept
        )
        if self.nesting is None or by_lme4_alone:
            stage("Fitting with lme4")
            return self._laplace(warm=not handed_over)
        stage("Finding the optimum and the number of nodes")
        likelihood = Likelihood(model, self.nesting, VarianceParameters.whitened(model.terms))
        found = find_optimum(likelihood, self.plain, settings.size, settings.nagq)
        stage(f"Fitting with lme4 (nAGQ = {found.nagq})" if model.has_one_intercept else "Checking the fit in R")
        inference = None
        if settings.warm_start:
            with self._cold_on_failure():
                inference = self._confirmed(found)
        if inference is None and not model.has_one_intercept:
            return self._laplace(warm=bool(model.terms))
        if found.node_shift > 2 * NODE_SHIFT:
            self.notes.append(
                f"At most {found.nagq} nodes are allowed here, and more would move the estimates by about "
                f"{found.node_shift:.2g} standard errors."
            )
        # Before lme4 2.1-0 glmer.nb is right only for Laplace, so the size comes from the joint maximum.
        return inference or self._inference(self._by_call(self._size(found), found.nagq, settings.control), found)

    def _laplace(self, warm: bool) -> Inference:
        if warm:
            with self._cold_on_failure():
                response = self.model.response_for_r()
                reply = rbridge.call(
                    "fit_general", self.notes, key=self.key, response=response, size=self.settings.size
                )
                return self._inference(Estimates.from_r(reply, 1))
        return self._inference(self._by_call(self.settings.size, 1, self.settings.control))

    @contextmanager
    def _cold_on_failure(self) -> Iterator[None]:
        try:
            yield
        except FitError as error:
            laplace = "" if self.model.has_one_intercept or not self.model.terms else ", with Laplace's approximation"
            self.notes.append(f"The warm start failed, so lme4 started cold{laplace}. ({error})")

    def _size(self, found: Optimum) -> float:
        alpha = found.point.alpha
        return self.settings.size if self.settings.size is not None else 1 / alpha if alpha > 0 else np.inf

    def _inference(self, estimates: Estimates, found: Optimum | None = None) -> Inference:
        """Whatever the search found is handed on, and not computed again."""
        free_size = self.settings.size is None
        inference = inference_for(self.model, estimates, free_size, self.plain.escape, self.recipe, self.nesting)
        if found is not None and isinstance(inference, Integrated):
            inference.likelihood = found.point.likelihood
            inference.variance_parameters = inference.likelihood.variance_parameters
            if np.array_equal(estimates.beta, found.beta):
                inference.point, inference.guide = found.point, found.information
                if found.reached:
                    inference.distance_with_size = inference.own_distance = 0.0
                if found.exact_nodes is not None:
                    inference.nodes = found.exact_nodes
                if found.exact_nodes is not None and found.reached:
                    inference.exact_distance, inference.is_coarse = (
                        found.node_shift * (found.nagq != found.exact_nodes),
                        False,
                    )
        return inference

    def _by_call(
        self, size: float | None, nagq: int, control: Mapping[str, Any] | None, start: Optimum | None = None
    ) -> Estimates:
        values = None if start is None else {"theta": start.theta, "fixef": start.beta}
        reply = rbridge.call(
            "fit_by_call", self.notes, key=self.key, size=size, nagq=nagq, control=control, start=values
        )
        found = Estimates.from_r(reply, nagq)
        if not np.isfinite(found.deviance):
            raise FitError(
                "lme4's quadrature overflowed, as it does with very many subjects. Use warm_start=True without "
                "control=, which works through the subjects in blocks."
            )
        return found

    def _confirmed(self, found: Optimum) -> Inference:
        """Where lme4 has the same likelihood, its optimiser has the last word. Elsewhere R checks what it can."""
        size, model = self._size(found), self.model
        if self.settings.control is not None:
            control = {"nAGQ0initStep": False, "tolPwrss": 1e-10, **self.settings.control}
            return self._inference(self._by_call(size, found.nagq, control, found), found)
        in_r = found.nagq if model.has_one_intercept else 1
        response, alike = model.response_for_r(), found.point.likelihood.representatives
        if alike is not None:
            response["alike"] = (alike + 1).astype(np.int32)
        shared = {"key": self.key, "response": response, "size": size}
        if model.terms:
            reply = rbridge.call(
                "fit_from_start",
                self.notes,
                **shared,
                nagq=in_r,
                start=np.append(found.theta, found.beta),
                scale=found.scale(_FIRST_STEP) if in_r == found.nagq else None,
                random=found.point.random_part(),
            )
        else:
            reply = rbridge.call("confirm_glm", self.notes, **shared, beta=found.beta)
        estimates = Estimates.from_r(reply, found.nagq)
        # A column of Lambda and its negative give the same model.
        inference = self._inference(
            replace(estimates, theta=VarianceParameters.of_lme4(model.terms).to_theta(estimates.theta)), found
        )
        assert isinstance(inference, Integrated)
        if found.nagq == found.exact_nodes:
            inference.point.evaluate(found.nagq, information=True, scores=True)  # needed next, and serves here too
        self._check_agreement(inference, in_r)
        if in_r != found.nagq:
            inference.estimates = replace(inference.estimates, deviance=-2 * inference.loglik)
        return inference

    def _check_agreement(self, inference: Integrated, nodes: int) -> None:
        """R's deviance and the numpy likelihood are separate programs: they must agree at the answer."""
        found, loglik = inference.estimates, inference.point.loglik(nodes)
        gap, allowed = abs(found.deviance + 2 * loglik), 0.01 + 1e-6 * abs(loglik)
        if nodes > 1 and not gap < allowed:
            gap = abs(found.deviance + 2 * (loglik - saturated_loglik(self.model, 1 / found.size)))
        if not gap < allowed:
            raise FitError(f"lme4's deviance differs from the numpy likelihood's by {gap:.3g}.")
