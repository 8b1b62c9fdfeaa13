"""A fit in words and as text."""

import math
import textwrap

from pylme4gm.likelihood.estimation.covariance import CovarianceKind
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.covariances import wald_table
from pylme4gm.model.inference.random_effects import term_covariances
from pylme4gm.rounding import fixed, p_text, significant


def beyond_lme4(fit: FittedModel) -> str | None:
    """A sentence for a fit that glmer would not reproduce."""
    if fit.estimates.nagq <= 1 or fit.model.has_one_intercept:
        return None
    return (
        "For these random effects lme4 has only Laplace's approximation, so glmer would print other estimates; "
        "nagq=1 gives those."
    )


def approximation(fit: FittedModel) -> str:
    """How the likelihood was integrated, in words."""
    if not fit.model.terms:
        return "no random term"
    if fit.estimates.nagq > 1:
        return f"adaptive Gauss-Hermite quadrature, nAGQ = {fit.estimates.nagq}"
    return "Laplace approximation" if fit.estimates.nagq == 1 else "nAGQ = 0"


def family_text(fit: FittedModel) -> str:
    """The family, link, size and event, in words."""
    size = (
        "" if fit.size is None else ", size infinite" if math.isinf(fit.size) else f", size {significant(fit.size, 4)}"
    )
    event = "" if fit.provenance.event is None else f", event: {fit.provenance.event}"
    return f"{fit.model.family_name.replace('_', ' ')} ({fit.model.link_name} link{size}){event}"


def group_counts(fit: FittedModel) -> dict[str, int]:
    """The number of levels of each grouping factor."""
    return {term.name: len(term.levels) for term in fit.model.terms}


def _aligned(rows: list[list[str]], left: int) -> list[str]:
    """The rows as lines in columns, of which the first `left` are flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        " ".join(
            cell.ljust(w) if k < left else cell.rjust(w + 1)
            for k, (cell, w) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def random_effect_cells(fit: FittedModel) -> list[list[str]]:
    """lme4's table of variances and correlations as text, the header first."""
    has_correlations = any(term.width > 1 for term in fit.model.terms)
    rows = [["Groups", "Name", "Variance", "Std.Dev.", "Corr" if has_correlations else ""]]
    for term, (matrix, sd, correlation) in zip(fit.model.terms, term_covariances(fit), strict=True):
        for k, name in enumerate(term.columns):
            correlations = " ".join("NaN" if math.isnan(value) else fixed(value, 2) for value in correlation[k, :k])
            rows.append(
                [term.name if k == 0 else "", name, significant(matrix[k, k], 4), significant(sd[k], 4), correlations]
            )
    return rows


def coefficient_cells(fit: FittedModel, covariance: CovarianceKind | None = None) -> list[list[str]]:
    """lme4's table of coefficients as text, the header first."""
    rows = [
        [str(name), significant(estimate, 5), significant(error, 5), fixed(z, 3), p_text(p)]
        for name, estimate, error, z, p in wald_table(fit, covariance).itertuples()
    ]
    return [["", "Estimate", "Std. Error", "z value", "Pr(>|z|)"], *rows]


def summarise(fit: FittedModel, covariance: CovarianceKind | None = None) -> str:
    """The text of `Fit.summary`, laid out as lme4's is."""
    criteria = [fixed(value, 1) for value in (fit.aic, fit.bic, fit.loglik, -2 * fit.loglik)]
    residual_df = str(len(fit.data) - fit.n_parameters)
    groups = "; ".join(f"{name}, {count}" for name, count in group_counts(fit).items())
    random = [
        "Random effects:",
        *(" " + line for line in _aligned(random_effect_cells(fit), 2)),
        f"Number of obs: {len(fit.data)}, groups: {groups}",
    ]
    lines = [
        f"Generalized linear {'mixed ' if groups else ''}model fit by maximum likelihood ({approximation(fit)})",
        f" Family: {family_text(fit)}",
        f"Formula: {fit.provenance.formula}",
        "",
        *_aligned([["AIC", "BIC", "logLik", "-2*log(L)", "df.resid"], [*criteria, residual_df]], 0),
        "",
        *(random if groups else [f"Number of obs: {len(fit.data)}"]),
        "",
        f"Fixed effects, with {covariance} standard errors:" if covariance else "Fixed effects:",
        *_aligned(coefficient_cells(fit, covariance), 1),
    ]
    if remark := beyond_lme4(fit):
        lines += ["", textwrap.fill(remark, 100)]
    if fit.messages:
        lines += [
            "",
            "Warnings:",
            *(textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in fit.messages),
        ]
    return "\n".join(lines)
