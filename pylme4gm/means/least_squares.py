"""ls_means: the least-squares means of SAS and emmeans, for reconciling with those programs."""

import math
from typing import get_args

import numpy as np

from pylme4gm import limits
from pylme4gm.data.columns import Column
from pylme4gm.errors import DataError, check_between, check_choice, warn
from pylme4gm.families import Array
from pylme4gm.fit import Fit, opened
from pylme4gm.likelihood.covariance import CovarianceKind
from pylme4gm.likelihood.glm import separated
from pylme4gm.means.analysis import boundary_warnings, checked_exposure, fit_warnings
from pylme4gm.means.details import details_of
from pylme4gm.means.groups import By, Groups, by_columns, check_group_count, fit_column, label_table
from pylme4gm.means.intervals import interval_columns, standard_errors
from pylme4gm.means.observed import observed_mean
from pylme4gm.means.results import GroupMeans, with_columns
from pylme4gm.model.counterfactual import undetermined
from pylme4gm.model.fitted import Fitted
from pylme4gm.model.rows import Change, Request, log_exposures, rows_at


def _examples(column: Column) -> Array:
    """A row that has each level."""
    return np.unique(column.levels.codes, return_index=True)[1]


def _reference_grid(fit: Fitted, by: list[Column]) -> tuple[Request, list[Array]]:
    """Every combination of the factors, those of `by` varying slowest, with the covariates at their means."""
    roles, names = fit.provenance.roles, [column.name for column in by]
    for name in names:
        if name not in roles.predictors:
            raise DataError(
                f"by= names {name!r}, which is not among the model's terms, so it has no least-squares mean."
            )
    others = [fit_column(fit, name, [], "The formula") for name in roles.predictors if name not in names]
    factors = by + [own for own in others if own.name in roles.factors or own.kind in ("text", "category", "logical")]
    examples = list(map(_examples, factors))
    check_group_count(math.prod(map(len, examples[: len(by)])), by)
    count = math.prod(map(len, examples))
    if count * max(len(fit.model.names), 10) > limits.CELLS // 10:
        raise DataError(
            f"The model's factors have {count:,} combinations, too many for least-squares means. Use fewer."
        )
    grid = [rows.ravel() for rows in np.meshgrid(*examples, indexing="ij")]
    changes = {column.name: Change(rows) for column, rows in zip(factors, grid, strict=True)}
    for column in others:
        changes.setdefault(
            column.name,
            Change(np.full(count, -1), None if column.name in changes else np.full(count, column.numbers.mean())),
        )
    return Request(np.zeros(count, dtype=np.intp), changes), examples[: len(by)]


def ls_means(
    fit: Fit, by: By, *, per: float | None = None, covariance: CovarianceKind | None = None, level: float = 0.95
) -> GroupMeans:
    """What SAS's LSMEANS with ILINK and emmeans give: a typical subject's mean, not the group's.

    It is the inverse link with the random effects at zero, covariates at their means, and the levels of the other
    factors weighted equally. Its odds ratio or ratio from `contrast` is the subject-specific one.

    Args:
        fit: A fitted model.
        by: A column of the model, or a list of them.
        per: The exposure; by default its mean. SAS uses 1, and the default of emmeans depends on its version.
        covariance: "observed", "empirical", "sandwich" or "lme4". By default that of `Fit.vcov`.
        level: The intervals' coverage.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.ls_means(fit, "ap").table["estimate"].round(2).tolist()
    [0.81, 0.93]
    """
    fitted, level = opened(fit), check_between("level", level, 0, 1)
    if covariance is not None:
        check_choice("covariance", covariance, get_args(CovarianceKind))
    model, inference, warnings = fitted.model, fitted.inference, fit_warnings(fitted, needs_optimum=False)
    exposure = None if per is None else checked_exposure(fitted, "per", per, warnings)
    columns = by_columns(fitted, by, warnings)
    request, examples = _reference_grid(fitted, columns)
    rows, shape = rows_at(fitted, [request], exposure, per)[0], [len(each) for each in examples]
    count, index = math.prod(shape), np.zeros(len(model.y), dtype=np.intp)
    for column, size in zip(columns, shape, strict=True):
        index = index * size + column.levels.codes
    groups = Groups(label_table(columns, [own.ravel() for own in np.meshgrid(*examples, indexing="ij")], count), index)
    X = rows.X.reshape(count, len(rows.X) // count, -1).mean(axis=1)
    unknown = ~np.asarray(rows.known.reshape(count, -1).all(axis=1))
    eta = np.where(unknown, np.nan, X @ inference.estimates.beta + rows.offset.reshape(count, -1).mean(axis=1))
    mean, slope, _ = model.family.link.mean(eta)
    withheld: Array = separated(rows.X, inference.escape).reshape(count, -1).any(axis=1) & ~unknown
    parameters, gradient = inference.fit_covariance(covariance), X * np.where(withheld, np.nan, slope)[:, None]
    vcov = gradient @ parameters.matrix[: X.shape[1], : X.shape[1]] @ gradient.T
    warnings += [*parameters.warnings, *boundary_warnings(groups, withheld, withheld)]
    if unknown.any():
        warnings.append(
            f"The data do not determine the mean of {groups.name(unknown)}: {undetermined(fitted)}. It is given as NaN."
        )
    rate = exposure is not None and per is not None and not model.family.is_binomial
    followed = np.exp(log_exposures(fitted, exposure)) if exposure is not None and rate else None
    seen = {
        "n": np.rint(groups.total(model.trials)).astype(np.int64),
        "observed": observed_mean(model, groups, model.trials if followed is None else followed / per),
    }
    warn(warnings)
    return GroupMeans(
        table=with_columns(
            groups.labels, seen | interval_columns("inverse", model.family.link, mean, standard_errors(vcov), level)
        ),
        vcov=vcov,
        by=tuple(groups.labels.columns),
        estimand="ls_mean",
        method="exact",
        interval="inverse",
        level=level,
        covariance=covariance or ("lme4" if inference.has_sound_hessian or not inference.has_scores else "observed"),
        standardize=None,
        random_covariates=False,
        per=None if per is None else float(per),
        family=model.family_name,
        link=model.link_name,
        notes=(*warnings, *parameters.notes),
        details=details_of(
            fitted, groups, groups.total(model.y), None if followed is None else groups.total(followed), warnings
        ),
    )
