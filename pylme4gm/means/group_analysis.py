"""One fit, grouping and method: the checked choices, and each estimand computed under them."""

import copy
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, check_between, check_choice
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.likelihood.estimation.covariance import Covariance, CovarianceKind
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.means.estimands.groups import By, Groups, own_groups, own_targets
from pylme4gm.means.estimands.integral import zeger_integral
from pylme4gm.means.estimands.marginal import marginal_mean, row_means
from pylme4gm.means.estimands.methods import METHODS
from pylme4gm.means.estimands.normality import normality_warning
from pylme4gm.means.estimands.observed import observed_mean
from pylme4gm.means.estimands.standardize import standardized_groups
from pylme4gm.means.uncertainty.jackknife import Freedom, Jackknife, unit_totals, with_scores, without_each
from pylme4gm.means.unused_arguments import authors_fit_notes, exposure_term_warnings
from pylme4gm.model.column_roles import OffsetPart
from pylme4gm.model.counterfactual import undetermined
from pylme4gm.model.fitted import Fitted
from pylme4gm.model.inference import FAR, FEW_UNITS
from pylme4gm.model.integrated import Integrated
from pylme4gm.model.model_rows import Request, fitted_rows, log_exposures, rows_at
from pylme4gm.model.structures import WITH_SCORES, covariance_in_effect

MeansCovariance = Literal["observed", "empirical", "sandwich", "lme4", "jackknife"]

# A group that owes this share of its mean to separated rows gets no interval.
MOSTLY_SEPARATED = 0.5


@dataclass(frozen=True)
class Estimate:
    values: Array
    vcov: Array
    covariance: str | None
    freedom: Freedom | None = None


def checked_exposure(fit: Fitted, argument: str, value: object, warnings: list[str]) -> OffsetPart:
    """The exposure that `per` or `planned` speaks of."""
    exposure = fit.provenance.roles.exposure(f"{argument}={value!r}", fit.model.link_name)
    check_between(argument, value, 0)
    if len(exposure.columns) == 1 and math.isnan(exposure.column_value(1)):
        warnings.append(
            f"{argument}={value!r} is taken as the value of {exposure.logged}, not of {exposure.columns[0]}."
        )
    return exposure


def fit_warnings(fit: Fitted, needs_optimum: bool = True) -> list[str]:
    """What any mean from this fit must be told with."""
    inference = fit.inference
    if not fit.converged:
        return ["The fit did not converge, so these means are not to be reported. See its messages."]
    if not needs_optimum or inference.exact_distance <= FAR:
        return []
    remedy = "" if isinstance(inference, Integrated) and inference.unidentified.any() else " Refit with nagq='auto'."
    return [
        f"The fit (nagq={inference.estimates.nagq}) lies {inference.exact_distance:.2g} standard errors from the "
        f"optimum of the exact likelihood, so these means are approximate.{remedy}"
    ]


def boundary_warnings(groups: Groups, withheld: Array, extreme: Array) -> list[str]:
    messages = []
    if withheld.any():
        messages.append(
            f"Separation: the mean of {groups.name(withheld)} is on its boundary (no events, or only events), so it "
            "is given no standard error or interval."
        )
    if (extreme := extreme & ~withheld).any():
        messages.append(
            f"There are no events, or only events, in {groups.name(extreme)}. The estimate and interval there rest "
            "on the model's form alone."
        )
    return messages


class GroupAnalysis:
    def __init__(
        self, fit: Fitted, by: By, method: str, per: float | None = None, standardize: str | None = None
    ) -> None:
        check_choice("method", method, METHODS)
        self.fit, self.inference, self.model = fit, fit.inference, fit.model
        self.method_name, self.method, self.standardize = method, METHODS[method], standardize
        self.warnings: list[str] = []
        """Issued as FitWarning, and kept on the result."""
        self.notes: list[str] = []
        """Only kept on the result."""
        exposure = None if per is None else checked_exposure(fit, "per", per, self.warnings)
        self.per = per = None if per is None else float(per)
        if exposure is not None and per is not None:
            self.warnings += exposure_term_warnings(exposure, per)
        if self.method.paper_only:
            self.notes += authors_fit_notes(fit)
        if standardize is None:
            self.groups = own_groups(fit, by, self.warnings)
            everyone = [Request(np.arange(len(fit.data)))]
            rows = fitted_rows(fit) if exposure is None else rows_at(fit, everyone, exposure, per)[0]
            self.targets = own_targets(fit, self.groups, rows)
        else:
            self.groups, self.targets = standardized_groups(fit, by, standardize, exposure, per, self.warnings)
        self.denominator = self.model.trials
        if exposure is not None and self.model.family.is_binomial:
            self.notes.append("The observed risks are over each row's own exposure.")
        elif exposure is not None:
            self.denominator = np.exp(log_exposures(fit, exposure)) / per
        self.n = np.rint(self.groups.total(self.model.trials)).astype(np.int64)
        self.observed = observed_mean(self.model, self.groups, self.denominator)
        rows, average = self.targets.rows, self.targets.average
        self._unknown = average(~rows.known) > 0
        self._withheld = (average(separated(rows.X, self.inference.escape)) >= MOSTLY_SEPARATED) & ~self._unknown
        extreme = (self.observed == 0) | ((self.observed == 1) & self.model.family.is_binomial)
        self.warnings += fit_warnings(fit, self.method.needs_optimum)
        self.warnings += boundary_warnings(self.groups, self._withheld, extreme)
        if self._unknown.any():
            self.warnings.append(
                f"The data do not determine the mean of {self.groups.name(self._unknown)}: {undetermined(fit)}. It is "
                "given as NaN."
            )

    def under(self, method: str) -> "GroupAnalysis":
        """The same groups under another method, for a caller that does not read the warnings."""
        other = copy.copy(self)
        other.method_name, other.method = method, METHODS[method]
        return other

    def defines(self, estimand: str) -> bool:
        return self.method.defines(estimand, self.inference)

    def _require(self, estimand: str) -> None:
        if not self.defines(estimand):
            working = (name for name, each in METHODS.items() if each.defines(estimand, self.inference))
            models = "one random intercept" if self.method.paper_only else WITH_SCORES
            raise DataError(
                f"method={self.method_name!r} defines {estimand} means only for a model with {models}. For this "
                f"model use {' or '.join(f'method={name!r}' for name in working)}."
            )

    def _parameters(self, kind: CovarianceKind) -> Covariance:
        found = self.inference.covariance(kind)
        self.notes += found.notes
        self.warnings += found.warnings
        return found

    def _finish(self, values: Array, vcov: Array, covariance: str | None, freedom: Freedom | None = None) -> Estimate:
        vcov, without = (vcov + vcov.T) / 2, self._withheld | self._unknown
        lost = ~(np.isfinite(np.diag(vcov)) & (np.diag(vcov) >= 0)) & ~without
        if lost.any():
            self.warnings.append(
                f"The variance of {self.groups.name(lost)} cannot be computed this way, so it has no interval. "
                + (
                    "The jackknife needs several units in each group."
                    if freedom
                    else "Try method='exact' with its defaults."
                )
            )
        vcov[lost | without], vcov[:, lost | without] = np.nan, np.nan
        return Estimate(np.where(self._unknown, np.nan, values), vcov, covariance, freedom)

    def _freedom(self, unit: Array, count: int) -> Freedom:
        """The strata are the arms, or else the combinations of the `by` columns that are constant within a unit."""
        labels, own = self.groups.labels, self.groups.index >= 0
        stratum = np.zeros(len(labels), dtype=np.intp)
        for name in labels.columns if self.standardize is None else [self.standardize]:
            codes = pd.factorize(labels[name])[0]
            if parents(unit[own], codes[self.groups.index[own]]) is not None:
                stratum = pd.factorize(stratum * len(labels) + codes)[0]
        return Freedom.of(unit[own], stratum[self.groups.index[own]] if stratum.any() else None, count, stratum)

    def _jackknifed(self) -> Estimate:
        """A unit leaves the fit and the averages together, so the sampling of covariates is included."""
        inference, targets = with_scores(self.inference, "covariance='jackknife'"), self.targets
        unit, nesting = inference.nesting.unit, inference.nesting
        names = (
            self.model.terms[(nesting.outer or nesting.inner)[0]].levels if self.model.terms else self.fit.data.index
        )
        jackknife = Jackknife(inference, unit, names, targets.count)
        means = row_means(inference, targets.rows, self.method.integral)

        def totals(values: Array) -> Array:
            return unit_totals(unit[targets.source], targets.group, values, len(names), targets.count)

        shares = totals(targets.share)
        values, deviations = jackknife.replicates(lambda psi: without_each(totals(targets.share * means(psi)), shares))
        self.warnings += jackknife.warnings
        # A unit whose rows have no trials was never seen, and counts as little as if its rows were absent.
        seen = np.bincount(unit, self.model.trials, len(names)) > 0
        count = int(seen.sum())
        if count < len(names):
            deviations = deviations[seen] - deviations[seen].mean(axis=0)
            deviations *= math.sqrt((1 - 1 / count) / (1 - 1 / len(names))) if count > 1 else math.nan
        return self._finish(values, deviations.T @ deviations, "jackknife", self._freedom(unit, count))

    def _few_units(self) -> list[str]:
        name, count = self.inference.units
        if count >= FEW_UNITS:
            return []
        remedy = "Use covariance='jackknife'" + (
            "" if self.inference.has_scores else f", on a model with {WITH_SCORES}"
        )
        return [f"There are only {count} {name}, so these large-sample intervals may be too narrow. {remedy}."]

    def marginal(
        self, at_mean: bool = False, covariance: MeansCovariance | None = None, random_covariates: bool = False
    ) -> Estimate:
        self._require("marginal")
        method, inference = self.method, self.inference
        if random_covariates and (at_mean or not inference.has_scores):
            raise DataError(
                f"random_covariates=True is defined for a model with {WITH_SCORES}, without at_mean. "
                "Leave it out to get intervals for the covariates as observed."
            )
        if method.integral is zeger_integral and self.model.link_name not in ("logit", "log"):
            self.notes.append(
                f"The paper has no approximation for the {self.model.link_name} link: the integral is exact."
            )
        if method.needs_optimum and not at_mean and self.fit.converged:
            self.warnings += normality_warning(inference)
        if covariance == "jackknife":
            if at_mean:
                raise DataError("covariance='jackknife' is not defined with at_mean, a benchmark. Leave one out.")
            return self._jackknifed()
        kind = covariance or inference.usual_covariance(method.covariance)
        if covariance is not None:
            kind, replaced = covariance_in_effect(inference, kind)
            self.warnings += replaced
        if covariance is None and kind != method.covariance:
            self.notes.append("With this fit, the parameter covariance comes from the Hessian of its own deviance.")
        self.warnings += self._few_units()
        targets = self.targets.at_mean if at_mean else self.targets
        parameters = self._parameters(kind)
        found = marginal_mean(inference, targets, method.integral, parameters, method.lognormal_sum, random_covariates)
        return self._finish(*found, kind)

    def marginal_benchmark(self) -> Array:
        """The values of `marginal(at_mean=True)`, without the work of their variance."""
        inference, targets = with_scores(self.inference, "at_mean"), self.targets.at_mean
        return targets.average(row_means(inference, targets.rows, self.method.integral)(inference.point.psi))

    def conditional(self, at_mean: bool = False) -> Estimate:
        self._require("conditional")
        kind = self.method.conditional_covariance
        if kind is not None:
            self._parameters(kind)
        targets = self.targets.at_mean if at_mean else self.targets
        return self._finish(*self.method.conditional(self.inference, targets), kind)
