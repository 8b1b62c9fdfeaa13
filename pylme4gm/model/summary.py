"""A fit in words and as text."""

import math
import textwrap

import numpy as np

from pylme4gm.likelihood.estimation.covariance import CovarianceKind
from pylme4gm.model.fitted import Fitted
from pylme4gm.rounding import fixed, p_text, significant


def beyond_lme4(fit: Fitted) -> str | None:
    """A sentence for a fit that glmer would not reproduce."""
    if fit.inference.estimates.nagq <= 1 or fit.model.has_one_intercept:
        return None
    return (
        "For these random effects lme4 has only Laplace's approximation, so glmer would print other estimates; "
        "nagq=1 gives those."
    )


def approximation(fit: Fitted) -> str:
    if not fit.model.terms:
        return "no random term"
    if fit.inference.estimates.nagq > 1:
        return f"adaptive Gauss-Hermite quadrature, nAGQ = {fit.inference.estimates.nagq}"
    return "Laplace approximation" if fit.inference.estimates.nagq == 1 else "nAGQ = 0"


def family_text(fit: Fitted) -> str:
    size = (
        "" if fit.size is None else ", size infinite" if math.isinf(fit.size) else f", size {significant(fit.size, 4)}"
    )
    event = "" if fit.provenance.event is None else f", event: {fit.provenance.event}"
    return f"{fit.model.family_name.replace('_', ' ')} ({fit.model.link_name} link{size}){event}"


def group_counts(fit: Fitted) -> dict[str, int]:
    return {term.name: len(term.levels) for term in fit.model.terms}


def _aligned(rows: list[list[str]], left: int) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        " ".join(
            cell.ljust(w) if k < left else cell.rjust(w + 1)
            for k, (cell, w) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def random_effect_cells(fit: Fitted) -> list[list[str]]:
    rows = [
        [
            "Groups",
            "Name",
            "Variance",
            "Std.Dev.",
            "Corr" if any(term.width > 1 for term in fit.model.terms) else "",
        ]
    ]
    for term, factor in zip(fit.model.terms, fit.inference.factors, strict=True):
        matrix = factor @ factor.T
        sd = np.sqrt(np.diag(matrix))
        for k, name in enumerate(term.columns):
            correlations = " ".join(
                fixed(matrix[k, j] / (sd[k] * sd[j]), 2) if sd[k] * sd[j] else "NaN" for j in range(k)
            )
            rows.append(
                [term.name if k == 0 else "", name, significant(matrix[k, k], 4), significant(sd[k], 4), correlations]
            )
    return rows


def coefficient_cells(fit: Fitted, covariance: CovarianceKind | None = None) -> list[list[str]]:
    rows = [
        [str(name), significant(estimate, 5), significant(error, 5), fixed(z, 3), p_text(p)]
        for name, estimate, error, z, p in fit.coefficients(covariance).itertuples()
    ]
    return [["", "Estimate", "Std. Error", "z value", "Pr(>|z|)"], *rows]


def summarise(fit: Fitted, covariance: CovarianceKind | None = None) -> str:
    criteria = [fixed(value, 1) for value in (fit.aic, fit.bic, fit.loglik, -2 * fit.loglik)]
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
        *_aligned(
            [
                ["AIC", "BIC", "logLik", "-2*log(L)", "df.resid"],
                [*criteria, str(len(fit.data) - fit.n_parameters)],
            ],
            0,
        ),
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
