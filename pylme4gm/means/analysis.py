"""One fit, grouping and method: the checked choices, and each estimand computed under them."""

import re
from dataclasses import dataclass

import numpy as np

from pylme4gm.errors import DataError, check_between, check_choice
from pylme4gm.families import Array
from pylme4gm.likelihood.covariance import CovarianceKind
from pylme4gm.likelihood.glm import separated
from pylme4gm.means.groups import By, own_groups
from pylme4gm.means.integral import zeger_integral
from pylme4gm.means.marginal import marginal_mean
from pylme4gm.means.methods import METHODS
from pylme4gm.means.observed import observed_mean
from pylme4gm.means.standardize import standardized_groups
from pylme4gm.model.diagnosis import FAR
from pylme4gm.model.fitted import Fitted

# A group that owes this share of its mean to separated rows gets no interval.
_MOSTLY_SEPARATED = 0.5
_LOG_OFFSET = re.compile(r"\blog\(|^(offset\()?`?(?i:l_?n|l[._]|\w*log(?!2|10))[\w. ]*`?\)?$")


@dataclass(frozen=True)
class Estimate:
    values: Array
    vcov: Array
    covariance: str | None


def _check_per(fit: Fitted, per: object) -> float:
    terms = fit.model.offset_terms
    if fit.model.link_name != "log" or not any(_LOG_OFFSET.search(term) for term in terms):
        has = f"has the offset {' + '.join(terms)}" if terms and fit.model.link_name == "log" else "has none"
        raise DataError(
            f"per={per!r} needs a count model with a log-exposure offset, and this one {has}. Write it in the "
            "formula as offset(log(exposure))."
        )
    return check_between("per", per, 0)


class Analysis:
    def __init__(
        self, fit: Fitted, by: By, method: str, per: float | None = None, standardize: str | None = None
    ) -> None:
        check_choice("method", method, METHODS)
        self.inference, self.model = fit.inference, fit.model
        self.method_name, self.method = method, METHODS[method]
        self.per = None if per is None else _check_per(fit, per)
        self.warnings: list[str] = []
        """Issued as FitWarning, and kept on the result."""
        self.notes: list[str] = []
        """Only kept on the result."""
        if standardize is None:
            self.groups, targets = own_groups(fit, by, self.warnings)
        else:
            self.groups, targets = standardized_groups(fit, by, standardize, self.warnings)
        self.targets = targets.per(self.per)
        self.n = np.rint(self.groups.total(self.model.trials)).astype(np.int64)
        self.observed = observed_mean(self.model, self.groups, self.per)
        self._withheld = self.targets.averaging @ separated(targets.X, self.inference.escape) >= _MOSTLY_SEPARATED
        self._check(fit)

    def _check(self, fit: Fitted) -> None:
        if not fit.converged:
            self.warnings.append("The fit did not converge, so these means are not to be reported. See its messages.")
        elif self.method.needs_optimum and self.model.is_scalar and self.inference.distances.exact > FAR:
            remedy = "" if self.model.one_trial_each else " Refit with nagq='auto'."
            self.warnings.append(
                f"The fit (nagq={fit.inference.estimates.nagq}) lies {self.inference.distances.exact:.2g} standard errors from the "
                f"optimum of the exact likelihood, so these means are approximate.{remedy}"
            )
        if self._withheld.any():
            self.warnings.append(
                f"Separation: the mean of {self.groups.name(self._withheld)} is on its boundary (no events, or "
                "only events), so it is given no standard error or interval."
            )
        extreme = ((self.observed == 0) | ((self.observed == 1) & self.model.family.is_binomial)) & ~self._withheld
        if extreme.any():
            self.warnings.append(
                f"There are no events, or only events, in {self.groups.name(extreme)}. The estimate and interval "
                "there rest on the model's form alone."
            )

    def _require(self, estimand: str) -> None:
        if not self.method.defines(estimand, self.model):
            working = " or ".join(f"method={name!r}" for name, each in METHODS.items() if estimand in each.richer)
            raise DataError(
                f"method={self.method_name!r} defines {estimand} means only for a model with one random "
                f"intercept. For this model use {working}."
            )

    def _parameters(self, kind: CovarianceKind) -> Array:
        found = self.inference.covariance(kind)
        self.notes += found.notes
        self.warnings += found.warnings
        return found.matrix

    def _finish(self, values: Array, vcov: Array, covariance: str | None) -> Estimate:
        vcov = (vcov + vcov.T) / 2
        lost = ~(np.isfinite(np.diag(vcov)) & (np.diag(vcov) >= 0)) & ~self._withheld
        if lost.any():
            self.warnings.append(
                f"The variance of {self.groups.name(lost)} cannot be computed this way, so it has no interval. "
                "Try method='exact' with its defaults."
            )
        vcov[lost | self._withheld], vcov[:, lost | self._withheld] = np.nan, np.nan
        return Estimate(values, vcov, covariance)

    def marginal(
        self, at_mean: bool = False, covariance: CovarianceKind | None = None, random_covariates: bool = False
    ) -> Estimate:
        self._require("marginal")
        if random_covariates and (at_mean or not self.model.is_scalar):
            raise DataError(
                "random_covariates=True is defined for a model with one random intercept, without at_mean. "
                "Leave it out to get intervals for the covariates as observed."
            )
        kind = covariance or (self.method.covariance if self.model.is_scalar else "lme4")
        if covariance is None and kind != self.method.covariance:
            self.notes.append("With these random effects, the parameter covariance comes from lme4's Hessian.")
        targets = self.targets.at_mean() if at_mean else self.targets
        method = self.method
        if method.integral is zeger_integral and self.model.link_name not in ("logit", "log"):
            self.notes.append(
                f"The paper has no approximation for the {self.model.link_name} link: the integral is exact."
            )
        found = marginal_mean(
            self.inference,
            targets,
            method.integral,
            self._parameters(kind),
            method.lognormal_sum,
            random_covariates,
        )
        return self._finish(*found, kind)

    def conditional(self, at_mean: bool = False) -> Estimate:
        self._require("conditional")
        kind = self.method.conditional_covariance
        if kind is not None:
            self._parameters(kind)
        return self._finish(
            *self.method.conditional(self.inference, self.targets.at_mean() if at_mean else self.targets),
            kind,
        )
