"""ls_means: the least-squares means of SAS and emmeans, for reconciling with those programs."""

from dataclasses import replace
from typing import get_args

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import check_between, check_choice
from pylme4gm.fit import Fit, opened
from pylme4gm.intervals import interval_columns, standard_errors
from pylme4gm.likelihood.estimation.covariance import CovarianceKind
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.means.estimands.at_values import At, at_notes, at_settings, at_texts
from pylme4gm.means.estimands.groups import By, by_columns, by_names
from pylme4gm.means.estimands.observed import observed_mean
from pylme4gm.means.estimands.reference_grid import ReferenceGrid, grid_at, reference_grid
from pylme4gm.means.group_analysis import boundary_warnings, undetermined_warnings
from pylme4gm.means.result_details import details_of
from pylme4gm.means.results import GroupMeans, with_columns
from pylme4gm.model.column_roles import EXPOSURE_LINKS
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.cautions import fit_warnings
from pylme4gm.model.inference.covariances import coefficient_covariance, covariance_in_effect, default_coefficient_kind
from pylme4gm.model.model_rows import at_exposure, log_exposures, rows_at
from pylme4gm.notices import add_note, add_warning, collected


def _exposure_note(name: str, log_exposures: Array) -> str:
    """The sentence that states the exposure at which the grid has put the means."""
    low, high = (f"{np.exp(extreme):.6g}" for extreme in (log_exposures.min(), log_exposures.max()))
    amount = low if low == high else f"{low} to {high}, by group"
    return f"The means are for an exposure ({name}) of {amount}, set as a covariate is. For another, give per=."


def _grid_means(fit: FittedModel, grid: ReferenceGrid, per: float | None, kind: CovarianceKind) -> tuple[Array, Array]:
    """The (Q,) inverse links of the grid's average rows, and their (Q, Q) covariance by the delta method."""
    parts = [part for part in fit.provenance.roles.offset if part.is_exposure and fit.model.link_name in EXPOSURE_LINKS]
    exposure = parts[0] if len(parts) == 1 else None
    # `per` sets the offset alone: where the exposure is a covariate too, that stays at its mean.
    cells, rows = rows_at(fit, [grid.cells, replace(grid.cells, averaging=grid.weights)], exposure, None)
    if per is not None:
        rows = at_exposure(rows, np.full(len(grid.groups), np.log(per)))
    X, unknown = rows.X, ~rows.known | grid.incomplete
    mean, slope, _ = fit.model.family.link.mean(np.where(unknown, np.nan, X @ fit.estimates.beta + rows.offset))
    if per is None and parts and not unknown.all():
        # With several logs in the offset, none of them alone is the exposure.
        name = "exp(offset)" if exposure is None else exposure.logged or f"exp({exposure.text})"
        add_note(_exposure_note(name, (rows.offset if rows.log_exposure is None else rows.log_exposure)[~unknown]))
    has_separated_cell = grid.weights @ separated(cells.X, fit.escape).astype(float) > 0
    withheld: Array = (has_separated_cell | separated(X, fit.escape)) & ~unknown
    parameters, gradient = coefficient_covariance(fit, kind), X * np.where(withheld, np.nan, slope)[:, None]
    add_note(*parameters.notes)
    add_warning(
        *parameters.warnings,
        *boundary_warnings(grid.groups, withheld, withheld),
        *undetermined_warnings(fit, grid.groups, unknown),
    )
    return mean, gradient @ parameters.matrix[: X.shape[1], : X.shape[1]] @ gradient.T


def ls_means(
    fit: Fit,
    by: By,
    *,
    per: float | None = None,
    covariance: CovarianceKind | None = None,
    level: float = 0.95,
    at: At = None,
) -> GroupMeans:
    """What SAS's LSMEANS with ILINK and emmeans give: a typical subject's mean, not the group's.

    It is the inverse link with the random effects at zero, covariates at their means, and the levels of the other
    factors weighted equally. As in emmeans, a number with two values is such a factor, and a nested factor is averaged
    within the one that holds it. Its odds ratio or ratio from `contrast` is the subject-specific one.

    Args:
        fit: A fitted model.
        by: A column of the model, or a list of them.
        per: The exposure in the offset. By default it is set as a covariate is, as a rule to its mean. SAS uses 1.
        covariance: "observed", "empirical", "sandwich" or "lme4". By default that of `Fit.vcov`.
        level: The intervals' coverage.
        at: Values for covariates or factors, in place of their means or of all their levels, as in {"x": [0, 1]}.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.ls_means(fit, "ap").table["estimate"].round(2).tolist()
    [0.81, 0.93]
    """
    fitted, level = opened(fit), check_between("level", level, 0, 1)
    if covariance is not None:
        check_choice("covariance", covariance, get_args(CovarianceKind))
    model = fitted.model
    covariance, replaced = (
        covariance_in_effect(fitted, covariance) if covariance else (default_coefficient_kind(fitted), [])
    )
    with collected() as notices:
        add_warning(*fit_warnings(fitted, needs_optimum=False), *replaced)
        exposure = None if per is None else fitted.provenance.roles.checked_exposure("per", per, model.link_name)
        names, settings = by_names(by), at_settings(fitted, at, per)
        is_set = [setting.name for setting in settings]
        grid = reference_grid(fitted, by_columns(fitted, [name for name in names if name not in is_set]), is_set)
        if settings:
            grid = grid_at(fitted, grid, settings, names)
            add_note(*at_notes(fitted, settings, names))
        mean, vcov = _grid_means(fitted, grid, per, covariance)
    groups = grid.groups
    followed = None if exposure is None or model.family.is_binomial else np.exp(log_exposures(fitted, exposure))
    seen = {
        "n": np.rint(groups.total(model.trials)).astype(np.int64),
        "observed": observed_mean(model, groups, model.trials if followed is None else followed / per),
    }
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
        covariance=covariance,
        standardize=None,
        random_covariates=False,
        per=None if per is None else float(per),
        family=model.family_name,
        link=model.link_name,
        notes=notices.issue(),
        details=details_of(
            fitted,
            groups,
            groups.total(model.y),
            None if followed is None else groups.total(followed),
            notices.warnings,
            at=at_texts(settings, names),
        ),
    )
