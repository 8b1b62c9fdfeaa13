"""One fit, grouping and method: the checked choices, and each estimand computed under them."""

import copy
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, check_choice
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.likelihood.estimation.covariance import Covariance, CovarianceKind
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.likelihood.quadrature.marginal_integral import zeger_integral
from pylme4gm.means.estimands.at_values import At, at_notes, at_settings, at_texts
from pylme4gm.means.estimands.groups import By, Groups, Targets, observed_groups, observed_targets
from pylme4gm.means.estimands.marginal import marginal_mean, row_means
from pylme4gm.means.estimands.methods import METHODS
from pylme4gm.means.estimands.normality import normality_warning
from pylme4gm.means.estimands.observed import observed_mean
from pylme4gm.means.estimands.standardize import standardized_groups
from pylme4gm.means.uncertainty.jackknife import Freedom, Jackknife, unit_totals, without_each
from pylme4gm.means.unused_arguments import authors_fit_notes, exposure_term_warnings
from pylme4gm.model.column_roles import OffsetPart
from pylme4gm.model.counterfactual import undetermined
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import likelihood_of, point_at_estimates
from pylme4gm.model.inference.cautions import few_units_warnings, fit_warnings
from pylme4gm.model.inference.covariances import (
    covariance_in_effect,
    default_means_kind,
    parameter_covariance,
)
from pylme4gm.model.model_rows import Request, fitted_rows, log_exposures, rows_at
from pylme4gm.model.structures import WITH_SCORES
from pylme4gm.notices import Notices, add_note, add_warning, collected

MeansCovariance = Literal["observed", "empirical", "sandwich", "lme4", "jackknife"]

# A group that owes this share of its mean to separated rows gets no interval.
MOSTLY_SEPARATED = 0.5


@dataclass(frozen=True)
class Estimate:
    """The (Q,) means of one estimand, on the response scale."""

    values: Array
    vcov: Array
    covariance: str | None
    """The kind of the parameters' covariance, if one was used."""
    notices: Notices
    """Those beyond its GroupAnalysis's."""
    freedom: Freedom | None = None


def undetermined_warnings(fit: FittedModel, groups: Groups, unknown: Array) -> list[str]:
    """A warning for the groups in the (Q,) mask, which need a row that the model cannot predict."""
    if not unknown.any():
        return []
    return [f"The data do not determine the mean of {groups.name(unknown)}: {undetermined(fit)}. It is given as NaN."]


def boundary_warnings(groups: Groups, withheld: Array, extreme: Array) -> list[str]:
    """Warnings for the (Q,) masks of the groups that get no interval, and of those with no events or only events."""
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
    """The Q groups of a fit with their target rows and observed means, from which each estimand is computed.

    Nothing is issued here: `notices` has what holds for every estimand, and each Estimate has its own.
    """

    def __init__(
        self,
        fit: FittedModel,
        by: By,
        method: str,
        per: float | None = None,
        standardize: str | None = None,
        at: At = None,
    ) -> None:
        check_choice("method", method, METHODS)
        self.fit, self.model, roles = fit, fit.model, fit.provenance.roles
        self.method_name, self.method, self.standardize = method, METHODS[method], standardize
        with collected() as self.notices:
            exposure = None if per is None else roles.checked_exposure("per", per, self.model.link_name)
            self.per = None if per is None else float(per)
            if exposure is not None and self.per is not None:
                add_warning(*exposure_term_warnings(exposure, self.per))
            if self.method.paper_only:
                add_note(*authors_fit_notes(fit))
            self._settings = at_settings(fit, at, per)
            self.groups, self.targets = self._groups_and_targets(by, exposure)
            self.at = at_texts(self._settings, list(self.groups.labels))
            add_note(*at_notes(fit, self._settings, list(self.groups.labels)))
            # Where few rows happen to have the values that were set, those rows say little about the means.
            self._rows_are_own = np.array_equal(self.groups.index, self.groups.members)
            self.denominator = self._denominator(exposure)
            self.n = np.rint(self.groups.total(self.model.trials)).astype(np.int64)
            self.observed = observed_mean(self.model, self.groups, self.denominator)
            rows, average = self.targets.rows, self.targets.average
            self._unknown = average(~rows.known) > 0
            self._withheld = (average(separated(rows.X, fit.escape)) >= MOSTLY_SEPARATED) & ~self._unknown
            extreme = (self.observed == 0) | ((self.observed == 1) & self.model.family.is_binomial)
            add_warning(
                *fit_warnings(fit, self.method.needs_optimum),
                *boundary_warnings(self.groups, self._withheld, extreme & self._rows_are_own),
                *undetermined_warnings(fit, self.groups, self._unknown),
            )

    def _groups_and_targets(self, by: By, exposure: OffsetPart | None) -> tuple[Groups, Targets]:
        fit = self.fit
        if self.standardize is not None or self._settings:
            return standardized_groups(fit, by, self.standardize, self._settings, exposure, self.per)
        groups, everyone = observed_groups(fit, by), [Request(np.arange(len(fit.data)))]
        rows = fitted_rows(fit) if exposure is None else rows_at(fit, everyone, exposure, self.per)[0]
        return groups, observed_targets(fit, groups, rows)

    def _denominator(self, exposure: OffsetPart | None) -> Array:
        """(N,) what the observed mean divides by: each row's trials or, for a rate, its exposure in units of `per`."""
        if exposure is None:
            return self.model.trials
        if self.model.family.is_binomial:
            add_note("The observed risks are over each row's own exposure.")
            return self.model.trials
        return np.exp(log_exposures(self.fit, exposure)) / self.per

    def under(self, method: str) -> "GroupAnalysis":
        """The same groups under another method, for a caller that does not read the warnings."""
        other = copy.copy(self)
        other.method_name, other.method = method, METHODS[method]
        return other

    def defines(self, estimand: str) -> bool:
        """Whether the method defines the "marginal" or the "conditional" mean for this model."""
        return self.method.defines(estimand, self.fit)

    def _require(self, estimand: str) -> None:
        if not self.defines(estimand):
            working = (name for name, method in METHODS.items() if method.defines(estimand, self.fit))
            models = "one random intercept" if self.method.paper_only else WITH_SCORES
            raise DataError(
                f"method={self.method_name!r} defines {estimand} means only for a model with {models}. For this "
                f"model use {' or '.join(f'method={name!r}' for name in working)}."
            )

    def _estimate(
        self, values: Array, vcov: Array, covariance: str | None, notices: Notices, freedom: Freedom | None = None
    ) -> Estimate:
        """The record, with NaN for each mean or variance that is undetermined, withheld or could not be computed."""
        vcov, withheld = (vcov + vcov.T) / 2, self._withheld | self._unknown
        failed = ~(np.isfinite(np.diag(vcov)) & (np.diag(vcov) >= 0)) & ~withheld
        if failed.any():
            remedy = (
                "The jackknife needs several units in each group."
                if freedom
                else "Try method='exact' with its defaults."
            )
            problem = f"The variance of {self.groups.name(failed)} cannot be computed this way, so it has no interval."
            notices += Notices([f"{problem} {remedy}"])
        vcov[failed | withheld], vcov[:, failed | withheld] = np.nan, np.nan
        return Estimate(np.where(self._unknown, np.nan, values), vcov, covariance, notices, freedom)

    def _parameter_covariance(self, kind: CovarianceKind) -> Covariance:
        """The covariance of this kind. Its warnings and notes are added."""
        parameters = parameter_covariance(self.fit, kind)
        add_warning(*parameters.warnings)
        add_note(*parameters.notes)
        return parameters

    def _freedom(self, unit: Array, count: int) -> Freedom:
        """The jackknife's. Its strata are the arms, or else the combinations of `by` that are constant in a unit."""
        labels, index = self.groups.labels, self.groups.members
        in_group, names = index >= 0, [name for name in labels if self._rows_are_own or name not in self.at]
        stratum = np.zeros(len(labels), dtype=np.intp)
        for name in names if self.standardize is None else [self.standardize]:
            codes = pd.factorize(labels[name])[0]
            if parents(unit[in_group], codes[index[in_group]]) is not None:
                stratum = pd.factorize(stratum * len(labels) + codes)[0]
        return Freedom.of(unit[in_group], stratum[index[in_group]] if stratum.any() else None, count, stratum)

    def _jackknifed(self) -> tuple[Array, Array, Freedom]:
        """The marginal means, with the jackknife's covariance and degrees of freedom.

        A unit leaves the fit and the averages together, so the sampling of covariates is included.
        """
        self.fit.structure.require_scores("covariance='jackknife'")
        nesting, targets = likelihood_of(self.fit).nesting, self.targets
        unit = nesting.unit
        names = (
            self.model.terms[(nesting.outer or nesting.inner)[0]].levels if self.model.terms else self.fit.data.index
        )
        jackknife = Jackknife(self.fit, unit, names, targets.count)
        means = row_means(self.fit, targets.rows, self.method.integral)

        def totals(values: Array) -> Array:
            return unit_totals(unit[targets.source], targets.group, values, len(names), targets.count)

        mean_of = without_each(totals(targets.share))
        values, deviations = jackknife.replicates(lambda psi: mean_of(totals(targets.share * means(psi))))
        add_warning(*jackknife.warnings)
        # A unit whose rows have no trials was never seen, and counts as little as if its rows were absent.
        seen = np.bincount(unit, self.model.trials, len(names)) > 0
        count = int(seen.sum())
        if count < len(names):
            deviations = deviations[seen] - deviations[seen].mean(axis=0)
            deviations *= math.sqrt((1 - 1 / count) / (1 - 1 / len(names))) if count > 1 else math.nan
        return values, deviations.T @ deviations, self._freedom(unit, count)

    def _large_sample_kind(self, asked: CovarianceKind | None) -> CovarianceKind:
        """The kind of covariance to use. It is remarked on if it is not the one expected, or if units are few."""
        fit = self.fit
        if asked is not None:
            kind, replaced = covariance_in_effect(fit, asked)
            add_warning(*replaced)
        elif (kind := default_means_kind(fit, self.method.covariance)) != self.method.covariance:
            add_note("With this fit, the parameter covariance comes from the Hessian of its own deviance.")
        add_warning(*few_units_warnings(fit))
        return kind

    def marginal(
        self, at_mean: bool = False, covariance: MeansCovariance | None = None, random_covariates: bool = False
    ) -> Estimate:
        """The marginal means. The arguments are those of `marginal_means`."""
        self._require("marginal")
        fit, method, link, freedom = self.fit, self.method, self.model.link_name, None
        if random_covariates and (at_mean or not fit.structure.has_scores):
            raise DataError(
                f"random_covariates=True is defined for a model with {WITH_SCORES}, without at_mean. "
                "Leave it out to get intervals for the covariates as observed."
            )
        if at_mean and covariance == "jackknife":
            raise DataError("covariance='jackknife' is not defined with at_mean, a benchmark. Leave one out.")
        with collected() as notices:
            if method.integral is zeger_integral and link not in ("logit", "log"):
                add_note(f"The paper has no approximation for the {link} link: the integral is exact.")
            if method.needs_optimum and not at_mean and fit.converged:
                add_warning(*normality_warning(fit))
            if covariance == "jackknife":
                values, vcov, freedom = self._jackknifed()
            else:
                covariance = self._large_sample_kind(covariance)
                targets = self.targets.at_mean if at_mean else self.targets
                parameters = self._parameter_covariance(covariance)
                values, vcov = marginal_mean(
                    fit, targets, method.integral, parameters, method.lognormal_sum, random_covariates
                )
        return self._estimate(values, vcov, covariance, notices, freedom)

    def marginal_benchmark(self) -> Array:
        """The values of `marginal(at_mean=True)`, without the work of their variance."""
        self.fit.structure.require_scores("at_mean")
        targets, psi = self.targets.at_mean, point_at_estimates(self.fit).psi
        return targets.average(row_means(self.fit, targets.rows, self.method.integral)(psi))

    def conditional(self, at_mean: bool = False) -> Estimate:
        """The conditional means, with the covariance of their prediction errors."""
        self._require("conditional")
        kind, targets = self.method.conditional_covariance, self.targets.at_mean if at_mean else self.targets
        with collected() as notices:
            if kind is not None:
                self._parameter_covariance(kind)
        return self._estimate(*self.method.conditional(self.fit, targets), kind, notices)
