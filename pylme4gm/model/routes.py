"""Getting lme4's estimates for a frame that R holds, by the quickest route that applies."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pylme4gm import limits, rbridge
from pylme4gm.data.recipe import Recipe
from pylme4gm.errors import FitError
from pylme4gm.likelihood.arrays import Model
from pylme4gm.likelihood.glm import plain_fit
from pylme4gm.likelihood.optimum import Start, find_start
from pylme4gm.likelihood.quadrature import Likelihood, saturated_loglik
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.inference import Inference

_PROMISED_SHIFT = 0.01


@dataclass(frozen=True)
class Settings:
    size: float | None
    """None if it is to be estimated; infinite for the Poisson and binomial families."""
    nagq: int | None
    """None for "auto"."""
    warm_start: bool
    control: Mapping[str, Any] | None


class Fitter:
    def __init__(self, key: str, model: Model, recipe: Recipe, settings: Settings, notes: list[str]) -> None:
        self.key, self.model, self.recipe, self.settings, self.notes = key, model, recipe, settings, notes
        self.plain = plain_fit(model)

    def run(self, stage: Callable[[str], None]) -> Inference:
        settings = self.settings
        if not self.model.is_scalar or (settings.nagq == 1 and not settings.warm_start):
            stage("Fitting with lme4")
            if settings.warm_start and settings.control is None:
                with self._cold_on_failure():
                    response = self.model.response_for_r()
                    reply = rbridge.call("fit_general", self.notes, key=self.key, response=response, size=settings.size)
                    return self._inference(Estimates.from_r(reply, 1))
            return self._inference(self._by_call(settings.size, 1, settings.control))
        stage("Finding the optimum and the number of nodes")
        likelihood = Likelihood(self.model)
        start = find_start(likelihood, self.plain, settings.size, settings.nagq)
        if start.node_shift > _PROMISED_SHIFT:
            self.notes.append(
                f"lme4 allows at most {limits.NODES} nodes, and more would move the estimates by "
                f"{start.node_shift:.2g} standard errors."
            )
        stage(f"Fitting with lme4 (nAGQ = {start.nagq})")
        if settings.warm_start:
            with self._cold_on_failure():
                return self._warm(likelihood, start)
        # glmer.nb is right only for Laplace, so the size comes from the joint maximum.
        return self._inference(self._by_call(start.size, start.nagq, settings.control), likelihood)

    @contextmanager
    def _cold_on_failure(self) -> Iterator[None]:
        try:
            yield
        except FitError as error:
            self.notes.append(f"The warm start failed, so lme4 started cold. ({error})")

    def _inference(self, estimates: Estimates, likelihood: Likelihood | None = None) -> Inference:
        inference = Inference(self.model, estimates, self.settings.size is None, self.plain.escape, self.recipe)
        if likelihood is not None:
            inference.likelihood = likelihood
        return inference

    def _by_call(
        self, size: float | None, nagq: int, control: Mapping[str, Any] | None, start: Start | None = None
    ) -> Estimates:
        values = None if start is None else {"theta": start.sigma, "fixef": start.beta}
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

    def _warm(self, likelihood: Likelihood, start: Start) -> Inference:
        if self.settings.control is not None:
            control = {"nAGQ0initStep": False, "tolPwrss": 1e-10, **self.settings.control}
            return self._inference(self._by_call(start.size, start.nagq, control, start), likelihood)
        reply = rbridge.call(
            "fit_from_start",
            self.notes,
            key=self.key,
            response=self.model.response_for_r(),
            size=start.size,
            nagq=start.nagq,
            start=np.append(start.sigma, start.beta),
            scale=start.scale,
            random=start.modes[self.model.subject.codes],
        )
        inference = self._inference(Estimates.from_r(reply, start.nagq), likelihood)
        if start.exact_nodes is not None:
            inference.nodes = start.exact_nodes
        self._check_agreement(inference)
        return inference

    def _check_agreement(self, inference: Inference) -> None:
        """lme4's deviance and the numpy likelihood are separate programs: they must agree at the answer."""
        found = inference.estimates
        if found.nagq == inference.nodes:
            inference.point.evaluate(found.nagq, information=True)  # needed next, and serves here too
        loglik = inference.point.evaluate(found.nagq).loglik
        saturated = saturated_loglik(self.model, 1 / found.size)
        gap = min(abs(found.deviance + 2 * (loglik - omitted)) for omitted in (0, saturated))
        if not gap < 0.01 + 1e-6 * abs(loglik):
            raise FitError(f"lme4's deviance differs from the numpy likelihood's by {gap:.3g}.")
