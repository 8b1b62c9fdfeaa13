"""anova: likelihood-ratio tests between fits, or of each term of one (docs/comparing.md)."""

import math
from collections.abc import Sequence

import pandas as pd
from scipy import special

from pylme4gm.assessment.common_likelihood import (
    approximation_of,
    approximation_text,
    common_approximation,
    maximum_loglik,
)
from pylme4gm.assessment.dropped_terms import loglik_without, smaller_models
from pylme4gm.assessment.nested_models import Candidate, in_order, nesting_fault, parameters_at_zero
from pylme4gm.assessment.same_rows import matching_rows
from pylme4gm.errors import DataError
from pylme4gm.fit import Fit, opened
from pylme4gm.likelihood.design.confounded_variances import confounded_terms
from pylme4gm.model.fitted import FittedModel
from pylme4gm.notices import add_note, add_warning, collected
from pylme4gm.progress import stages

_COLUMNS = ["n_parameters", "loglik", "aic", "bic", "statistic", "df", "p_value"]
_NO_GAIN = 1e-4  # a statistic under this is the searches' own error, and is 0
_SHORT_OF_MAXIMUM = 0.1  # in log-likelihood: more than lme4's rough deviance explains
_LOWER_THAN_NESTED = 0.01  # in the statistic

_Row = dict[str, float]


def _criteria(loglik: float, n_parameters: int, n_rows: int) -> _Row:
    penalties = {"aic": 2 * n_parameters, "bic": math.log(n_rows) * n_parameters}
    return {"n_parameters": n_parameters, "loglik": loglik} | {name: p - 2 * loglik for name, p in penalties.items()}


def _chi_square_tail(statistic: float, df: int) -> float:
    """P(X >= statistic). With no degrees of freedom, X is 0."""
    return float(special.chdtrc(df, statistic)) if df else float(statistic == 0)


def _likelihood_ratio(smaller: float, larger: float, df: int, what: str, at_zero: int = 0) -> _Row:
    """The test between two nested models' log-likelihoods. `at_zero` parameters are tested on their boundary."""
    statistic = 2 * (larger - smaller)
    if statistic < -_LOWER_THAN_NESTED:
        add_warning(f"{what} gets no p-value: the larger model fits worse, so its search ended at a lesser maximum.")
    if not statistic >= -_LOWER_THAN_NESTED:
        return {"df": df}
    statistic = 0.0 if statistic < _NO_GAIN else statistic
    if df == 0:
        add_note(f"{what} gets no p-value: the two models are the same.")
        return {"statistic": statistic, "df": df}
    row = {"statistic": statistic, "df": df, "p_value": _chi_square_tail(statistic, df)}
    if at_zero == 1:
        row["p_boundary"] = (_chi_square_tail(statistic, df - 1) + row["p_value"]) / 2
    elif at_zero:
        add_note(f"{what} tests {at_zero} parameters at 0, their boundary, so its p-value is conservative.")
    return row


def _comparable_loglik(fit: FittedModel, nodes: int | None, name: str) -> float:
    """The fit's maximum log-likelihood under the common approximation, with a word on any difference from its own."""
    loglik, used = maximum_loglik(fit, nodes), approximation_of(fit)
    if math.isnan(loglik):
        add_warning(f"The likelihood of {name} has no maximum that could be found, so it gets no test. Simplify it.")
    elif fit.model.terms and nodes not in (used, fit.nodes):
        add_warning(
            f"The fits used different approximations, so {name} was refitted by {approximation_text(nodes)}, in place "
            f"of {approximation_text(fit.nodes)}. Its log-likelihood is {loglik:.2f} here, and was {fit.loglik:.2f}."
        )
    elif nodes == fit.nodes and abs(loglik - fit.loglik) > _SHORT_OF_MAXIMUM:
        add_warning(
            f"The estimates of {name} are not at the maximum, so it was refitted. Its log-likelihood is {loglik:.2f} "
            f"here, and was {fit.loglik:.2f}."
        )
    return loglik


def _term_tests(fit: FittedModel, nodes: int | None) -> pd.DataFrame:
    """A row for the model without each term."""
    whole, rows = _comparable_loglik(fit, nodes, "the fit"), {}
    with stages() as stage:
        for label, model in smaller_models(fit):
            stage(f"Refitting without {label}")
            loglik, df = loglik_without(fit, label, model, nodes), len(fit.model.names) - len(model.names)
            if math.isnan(loglik):
                add_warning(f"The refit without {label} did not converge, so that term gets no test.")
            rows[label] = _criteria(loglik, fit.n_parameters - df, len(model.y))
            rows[label] |= _likelihood_ratio(loglik, whole, df, f"The term {label}")
    if not rows:
        add_warning(
            "The model has no fixed term to drop. To test a random term, give anova() fits with and without it."
        )
    index = pd.Index(list(rows), name="term", dtype=object)
    return pd.DataFrame(list(rows.values()), index, _COLUMNS).astype(float).astype({"n_parameters": int, "df": int})


def _labels(fits: Sequence[FittedModel]) -> list[str]:
    """Each fit's formula, with its family or link where those differ, and its place where that is not enough."""
    labels = [fit.provenance.formula for fit in fits]
    for attribute in ("family_name", "link_name"):
        values = [getattr(fit.model, attribute) for fit in fits]
        if len(set(values)) > 1:
            labels = [f"{label}, {value}" for label, value in zip(labels, values, strict=True)]
    return [f"{label}, fit {k}" if labels.count(label) > 1 else label for k, label in enumerate(labels, 1)]


def _candidates(fits: Sequence[FittedModel], names: Sequence[str]) -> list[Candidate]:
    """The fits' models, with their rows in the order of the first."""
    models = [fits[0].model]
    for fit, name in zip(fits[1:], names[1:], strict=True):
        rows, warnings = matching_rows(fits[0], fit, (names[0], name))
        add_warning(*warnings)
        models.append(in_order(fit.model, rows))
    return [
        Candidate(model, None if fit.free_size else fit.estimates.size) for model, fit in zip(models, fits, strict=True)
    ]


def _fit_tests(fits: Sequence[FittedModel], nodes: int | None) -> pd.DataFrame:
    """A row for each fit, from the fewest parameters up, tested against the row above."""
    names, labels = [f"fit {k + 1}" for k in range(len(fits))], _labels(fits)
    candidates, rows = _candidates(fits, names), []
    with stages() as stage:
        for fit, name in zip(fits, names, strict=True):
            stage(f"Finding the likelihood of {name}")
            rows.append(_criteria(_comparable_loglik(fit, nodes, name), fit.n_parameters, len(fit.model.y)))
    order = sorted(range(len(fits)), key=lambda k: fits[k].n_parameters)
    for small, large in zip(order, order[1:], strict=False):
        what, pair = f"Fit {large + 1} against {names[small]}", (candidates[small], candidates[large])
        if fault := nesting_fault(*pair):
            add_warning(f"{what} gets no p-value, as they are not nested: {fault}. Compare their aic or bic.")
            continue
        if any(confounded_terms(fits[k].model.terms) for k in (small, large)):
            add_warning(f"{what} gets no p-value: some variances cannot be told apart, so its df is not their count.")
            continue
        df = fits[large].n_parameters - fits[small].n_parameters
        rows[large] |= _likelihood_ratio(
            rows[small]["loglik"], rows[large]["loglik"], df, what, parameters_at_zero(*pair)
        )
    table = pd.DataFrame(rows, pd.Index(labels, name="model"), [*_COLUMNS, "p_boundary"]).iloc[order]
    return table.astype(float).astype({"n_parameters": int})


def anova(*fits: Fit) -> pd.DataFrame:
    """Likelihood-ratio tests: a row for each of several fits, or for each term that can be dropped from one.

    The columns are n_parameters, loglik, aic, bic, statistic, df and p_value. Several fits come in order of size, each
    tested against the one above if that is nested in it. Where one variance, or 1/size, is tested at 0, p_boundary has
    the half-and-half mixture of chi-squares. The fits must have the same rows and response, and are brought to one
    approximation. `attrs["notes"]` names it, and has every warning.

    >>> import pylme4gm as gm
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", gm.read_data("MASS::bacteria"), family="binomial", event="y")
    >>> gm.anova(fit)["df"].to_dict()
    {'ap': 1, 'week': 1}
    """
    if not fits:
        raise DataError("anova() needs a fit, to test its terms, or several, to compare them.")
    if isinstance(fits[0], list | tuple):
        raise DataError("anova() takes each fit as an argument of its own. For a list, write anova(*fits).")
    models = [opened(fit) for fit in fits]
    nodes = common_approximation(models)
    with collected() as notices:
        table = _fit_tests(models, nodes) if models[1:] else _term_tests(models[0], nodes)
        if any(fit.model.terms for fit in models):
            add_note(f"Every likelihood is by {approximation_text(nodes)}.")
    table.attrs["notes"] = notices.issue()
    return table
