"""The last step of every fit: whether it has converged, and the warnings that its reader is owed."""

import math
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pylme4gm.data.frames import SOURCE
from pylme4gm.errors import listing, warn
from pylme4gm.likelihood.design.confounded_variances import confounded_terms
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.likelihood.estimation.newton import LARGEST_SIGMA
from pylme4gm.likelihood.estimation.node_count import LINK_SCALE
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import likelihood_of, log_likelihood, unidentified_cells
from pylme4gm.model.inference.convergence import (
    FAR,
    distance_from_exact_optimum,
    distance_from_optimum,
    distance_with_size,
)
from pylme4gm.model.inference.covariances import FEW_UNITS, parameter_covariance
from pylme4gm.model.inference.lme4_hessian import deviance_derivatives, free_theta, stored_hessian_fault
from pylme4gm.model.inference.random_effects import cholesky_factors, is_singular, whitened_parameters, working_weights
from pylme4gm.model.overdispersion import overdispersion
from pylme4gm.model.structures import WITH_SCORES, FitCheck

_MOST_INFORMATION = 1e9  # in one subject; rounding then costs a standard error about 0.1%
# Laplace is poor for binary rows with up to this many to a level, and an SD on the logit scale from this.
_FEW_ROWS, _LARGE_SD = 10, 1.0
_RANDOM_INTERCEPT = re.compile(r" \+ \(1 \| [^()]*\)|\(1 \| [^()]*\) \+ ")

_Check = Callable[[FittedModel], Iterator[str]]  # it yields its warning, or nothing


class _Failure(str):
    """A warning that the fit did not converge."""


# The checks of every fit.


def _rank_deficiency(fit: FittedModel) -> Iterator[str]:
    if fit.model.dropped:
        yield (
            f"X is rank deficient, so lme4 dropped {listing(fit.model.dropped)}: other columns already carry the same "
            "information, or that combination has no rows. Its effect cannot be estimated."
        )


def _separation(fit: FittedModel) -> Iterator[str]:
    if fit.escape is None:
        return
    model = fit.model
    reach = np.abs(fit.escape) * np.abs(model.X).max(axis=0)
    names = [name for name, size in zip(model.names, reach, strict=True) if size > 0.01 * reach.max()]
    kind = "no events, or only events" if model.family.is_binomial else "no events"
    yield (
        f"Separation: {separated(model.X, fit.escape).sum():,} rows belong to a group with {kind}, so there "
        f"is no finite estimate of {listing(names)}. Those coefficients and their standard errors mean nothing, "
        "and means that rest on them get no interval from the model. Merge levels or drop the term."
    )


def _confounded_variances(fit: FittedModel) -> Iterator[str]:
    if terms := confounded_terms(fit.model.terms):
        written = listing(f"{' + '.join(term.columns)} | {term.name}" for term in terms)
        yield (
            f"The data cannot tell the variances of {written} apart: other values fit as well, so do not report them. "
            "Remove a slope on a column that is constant within the levels, or a factor that repeats another."
        )


def _huge_counts(fit: FittedModel) -> Iterator[str]:
    model = fit.model
    may_be_huge = model.terms and max(model.y.sum(), model.trials.sum()) > _MOST_INFORMATION / 10
    if may_be_huge and np.bincount(model.subjects, working_weights(fit)).max() > _MOST_INFORMATION:
        yield (
            "A subject's counts run to a billion or more, where rounding reaches the standard errors. With counts "
            "this large, model their logs with a linear mixed model."
        )


def _faulty_stored_hessian(fit: FittedModel) -> Iterator[str]:
    fault = stored_hessian_fault(fit)
    if fault and not ("hessian" in fit.structure.checks and any(_no_sound_hessian(fit))):  # which then says more
        yield f"{fault}. The coefficients' standard errors use {fit.structure.hessian_substitute} instead."


def _poisson_lognormal(fit: FittedModel) -> Iterator[str]:
    model, formula = fit.model, fit.provenance.formula
    if fit.sigma and len(model.terms[0].levels) == len(model.y) and fit.free_size and math.isinf(fit.estimates.size):
        fixed_part, terms_removed = _RANDOM_INTERCEPT.subn("", formula)
        yield (
            "Each subject has one count and the size is estimated as infinite, so this fit is a Poisson-lognormal "
            "model, not a negative binomial one. For the usual negative binomial regression, leave the random term "
            f"out: {fixed_part if terms_removed else formula.split('~')[0] + '~ 1'}"
        )


def _nonconvergence(fit: FittedModel) -> Iterator[str]:
    theta, has_scores = fit.estimates.theta, fit.structure.has_scores
    if fit.estimates.nagq == 0:
        yield "The fit used nAGQ = 0, which does not maximise the likelihood. Refit it with nAGQ of 1 or more."
    elif has_scores and (np.abs(whitened_parameters(fit).from_theta(theta)) >= 0.99 * LARGEST_SIGMA).any():
        yield _Failure(
            "The fit did not converge: sigma grows without limit, because the response hardly varies within a "
            "subject. Do not report these results; analyse one row for each subject."
        )
    elif not (distance := distance_from_optimum(fit)) <= FAR:
        yield _Failure(
            f"The fit did not converge: it stopped {distance:.2g} standard errors from its optimum. Do not "
            "report these results; refit with the default settings, or simplify the model."
        )


# The checks that a structure may name.


def _unidentified_variance(fit: FittedModel) -> Iterator[str]:
    if unidentified_cells(fit).any():
        factor = fit.model.terms[likelihood_of(fit).nesting.inner[0]].name
        what = "sigma" if fit.structure.in_paper else f"the variance of {factor}"
        yield (
            f"Each subject has one binary trial, so {what} is not identified. It is held fixed in the covariance; "
            "the marginal means are still well determined."
        )


def _missed_size(fit: FittedModel) -> Iterator[str]:
    """glmer.nb searches the size apart from the other parameters, and can miss in two ways."""
    may_be_glmer_nb = fit.free_size and (fit.estimates.nagq == 1 or isinstance(fit.origin, bytes))
    if may_be_glmer_nb and distance_with_size(fit) > FAR:
        cause = "glmer.nb searches only near its first guess"
        if fit.nodes > 1:
            cause = (
                "with nAGQ > 1, glmer.nb before lme4 2.1-0 searches the wrong function, and its results should "
                "not be reported"
            )
        yield (
            f"The size ({fit.estimates.size:.4g}) is not at the maximum of the likelihood, which is about "
            f"{distance_with_size(fit):.2g} standard errors away: {cause}. glmer_nb() with its defaults finds it."
        )


def _no_sound_hessian(fit: FittedModel) -> Iterator[str]:
    yield from parameter_covariance(fit, "lme4").warnings


def _stuck_on_boundary(fit: FittedModel) -> Iterator[str]:
    """At a variance of zero the gradient vanishes by symmetry, and only the curvature shows a better fit."""
    at_zero = ~free_theta(fit) & whitened_parameters(fit).diagonal
    if (np.diag(deviance_derivatives(fit)[1])[: len(at_zero)][at_zero] < -1).any():
        yield _Failure(
            "The fit stopped at a variance of 0, though the likelihood rises away from it. Do not report these "
            "results; refit with the default settings."
        )


def _poor_laplace(fit: FittedModel) -> Iterator[str]:
    model, names = fit.model, []
    for term, factor in zip(model.terms, cholesky_factors(fit), strict=True):
        logit_sd = np.sqrt(np.mean(np.sum((term.values @ factor) ** 2, axis=1))) / LINK_SCALE[model.link_name]
        has_few_rows = model.family.is_binomial and np.median(np.bincount(term.codes, model.trials)) <= _FEW_ROWS
        if has_few_rows and logit_sd >= _LARGE_SD and term.name not in names:
            names.append(term.name)
    if names:
        yield (
            f"This model is fitted by Laplace's approximation, which is poor here: {listing(names)} has few binary "
            "rows to a level and a large variance, so the estimates may be far off. Quadrature is used for a "
            f"model with {WITH_SCORES}."
        )


_STRUCTURE_CHECKS: dict[FitCheck, _Check] = {
    "identified": _unidentified_variance,
    "size": _missed_size,
    "hessian": _no_sound_hessian,
    "boundary": _stuck_on_boundary,
    "laplace": _poor_laplace,
}


def diagnose(fit: FittedModel, doubted_by_r: bool = False) -> tuple[bool, list[str]]:
    """Whether the fit converged, and the warnings that its estimates call for."""
    checks: list[_Check] = [_rank_deficiency, _separation, _confounded_variances, _huge_counts, _faulty_stored_hessian]
    checks += [_STRUCTURE_CHECKS[name] for name in fit.structure.checks]
    checks += [_poisson_lognormal, overdispersion, _nonconvergence]
    warnings = [text for check in checks for text in check(fit)]
    if is_singular(fit):
        # The assurance is given only where nothing else speaks against it.
        is_sound = not (doubted_by_r or warnings) and fit.units[1] >= FEW_UNITS
        is_sound = is_sound and distance_from_exact_optimum(fit) <= FAR
        assurance = " The means and their intervals remain valid." if is_sound else ""
        warnings.append(f"Singular fit: {fit.structure.singular_means}.{assurance}")
    return not any(isinstance(text, _Failure) for text in warnings), list(map(str, warnings))


def examine(fit: FittedModel, earlier_warnings: Sequence[str]) -> FittedModel:
    """The fit with its log-likelihood, verdict and messages. The earlier warnings and its own are issued here."""
    earlier = [text for text in earlier_warnings if "boundary (singular) fit" not in text]
    converged, diagnosed = diagnose(fit, doubted_by_r=any(text.startswith("R: ") for text in earlier))
    # A saved fit's own warning of this kind may be worded for another release.
    earlier = [text for text in earlier if not (is_singular(fit) and text.startswith("Singular fit"))]
    warn(dict.fromkeys(earlier + diagnosed))
    from_reading = fit.data.attrs.get(SOURCE, {}).get("notes", ())  # read_data has issued these already
    messages = tuple(dict.fromkeys([*from_reading, *earlier, *diagnosed]))
    return fit.with_diagnosis(log_likelihood(fit), converged, messages)
