"""Fit.predict. docs/prediction.md defines the four kinds of `effects` and their intervals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column, row_name
from pylme4gm.data.frames import own_frame
from pylme4gm.errors import DataError, check_between, check_choice
from pylme4gm.intervals import critical_value, interval_limits
from pylme4gm.likelihood.estimation.covariance import Covariance
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.model.counterfactual import undetermined
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.cautions import few_units_warnings, fit_warnings
from pylme4gm.model.inference.covariances import coefficient_covariance, default_means_kind, parameter_covariance
from pylme4gm.model.model_rows import fitted_rows
from pylme4gm.model.new_rows import new_rows, predictor_columns
from pylme4gm.model.typed_columns import fit_column
from pylme4gm.notices import add_note, add_warning, collected
from pylme4gm.postfit.known_levels import NEW, grouping_columns, known_levels, new_level_notes
from pylme4gm.postfit.normal_prediction import at_modes, normal_moments, population_mean
from pylme4gm.postfit.posterior_prediction import posterior_moments, posterior_owners
from pylme4gm.postfit.row_moments import PredictedRows, quadratic_form

_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
_BY_LEVEL = ("conditional", "modes")  # the effects that need to know a row's levels
_FAR_BEYOND = 0.5  # of a covariate's fitted range


def _with_warnings(covariance: Covariance) -> Covariance:
    add_warning(*covariance.warnings)
    return covariance


def _means_covariance(fit: FittedModel) -> Covariance:
    """The parameters' covariance that `marginal_means` uses by default."""
    return _with_warnings(parameter_covariance(fit, default_means_kind(fit, "observed")))


def _link_limits(eta: Array, variance: Array, level: float) -> list[Array]:
    margin = critical_value((1 - level) / 2, None) * np.sqrt(variance)
    return [eta - margin, eta + margin]


def _marginal(fit: FittedModel, wanted: PredictedRows, level: float) -> list[Array]:
    add_warning(*few_units_warnings(fit, " in marginal_means()"))
    mean, variance = population_mean(fit, wanted, _means_covariance(fit))
    error = np.sqrt(variance)
    return [mean, error, *interval_limits("inverse", fit.model.family.link, mean, error, level)]


def _conditional(fit: FittedModel, wanted: PredictedRows, level: float) -> list[Array]:
    count = len(wanted.rows.X)
    moments, is_left = np.empty((4, count)), np.ones(count, dtype=bool)
    if fit.model.terms and fit.nesting is not None:
        group, unit = posterior_owners(fit, wanted.levels)
        is_left = (group < 0) & (unit < 0)
        if not is_left.all():
            covariance = _with_warnings(parameter_covariance(fit, "observed"))
            for rows, part in posterior_moments(fit, wanted, group, unit, covariance):
                moments[:, rows] = part
    if is_left.any():
        left = wanted if is_left.all() else wanted.take(np.flatnonzero(is_left))
        moments[:, is_left] = normal_moments(fit, left, _means_covariance(fit))
    mean, variance, eta, eta_variance = moments
    return [mean, np.sqrt(variance), *map(fit.model.family.link.inverse, _link_limits(eta, eta_variance, level))]


def _at_zero(fit: FittedModel, wanted: PredictedRows) -> tuple[Array, Array]:
    rows, covariance = wanted.rows, _with_warnings(coefficient_covariance(fit))
    return rows.offset + rows.X @ fit.estimates.beta, quadratic_form(rows.X, covariance.matrix)


_INTEGRATED: dict[str, Callable[[FittedModel, PredictedRows, float], list[Array]]] = {
    "conditional": _conditional,
    "marginal": _marginal,
}
_PLUGGED_IN: dict[str, Callable[[FittedModel, PredictedRows], tuple[Array, Array]]] = {
    "modes": at_modes,
    "zero": _at_zero,
}


def _predicted(fit: FittedModel, wanted: PredictedRows, effects: str, scale: str, level: float) -> list[Array]:
    """The four (M,) columns of the result."""
    if effects in _INTEGRATED:
        return _INTEGRATED[effects](fit, wanted, level)
    eta, variance = _PLUGGED_IN[effects](fit, wanted)
    error, limits, link = np.sqrt(variance), _link_limits(eta, variance, level), fit.model.family.link
    if scale == "link":
        return [eta, error, *limits]
    mean, slope, _ = link.mean(eta)
    return [mean, slope * error, *map(link.inverse, limits)]


def _all_new(fit: FittedModel, count: int) -> list[Array]:
    return [np.full(count, NEW)] * len(fit.model.terms)


def _remark_on_extrapolation(fit: FittedModel, predictors: list[Column]) -> None:
    """Add a note for each covariate with values beyond the fitted ones, or a warning if they are far beyond."""
    offsets = {name for part in fit.provenance.roles.offset for name in part.columns if name not in part.elsewhere}
    for given in predictors:
        if given.kind != "number" or given.name in offsets or given.name not in fit.data.columns:
            continue
        if (fitted := fit_column(fit, given.name, "The model")).kind == "number":
            low, high = fitted.numbers.min(), fitted.numbers.max()
            beyond = np.maximum(low - given.numbers, given.numbers - high)
            if beyond.max() > 0:
                (add_warning if beyond.max() > _FAR_BEYOND * (high - low) else add_note)(
                    f"{np.sum(beyond > 0):,} of the predictions extrapolate: the fitted rows have {given.name} from "
                    f"{low:.6g} to {high:.6g}, and these go to {given.numbers[beyond.argmax()]:.6g}."
                )


def _given_rows(fit: FittedModel, frame: pd.DataFrame, effects: str) -> tuple[PredictedRows | None, Array]:
    """The rows of `frame` that can be predicted, or None if there are none, and their positions."""
    predictors = predictor_columns(fit, frame)
    groups = grouping_columns(fit, frame, effects) if effects in _BY_LEVEL else {}
    is_complete = np.ones(len(frame), dtype=bool)
    for column in [*predictors, *groups.values()]:
        add_warning(*column.changes)
        is_complete &= ~column.missing
    positions = np.flatnonzero(is_complete)
    if not len(positions):
        return None, positions
    if len(positions) < len(frame):
        predictors = [column.take(positions) for column in predictors]
        groups = {name: column.take(positions) for name, column in groups.items()}
    levels, warnings = known_levels(fit, groups) if groups else (_all_new(fit, len(positions)), [])
    add_warning(*warnings)
    add_note(*new_level_notes(fit, levels) if groups else ())
    wanted = PredictedRows(new_rows(fit, predictors, len(positions)), levels)
    _remark_on_extrapolation(fit, predictors)
    known = wanted.rows.known
    if known.all():
        return wanted, positions
    add_warning(
        f"The data do not determine {(~known).sum():,} of the predictions, such as that of the "
        f"{row_name(frame.index, positions[np.argmin(known)])}: {undetermined(fit)}. They are given as NaN."
    )
    return wanted.take(np.flatnonzero(known)) if known.any() else None, positions[known]


def _withhold_separated(fit: FittedModel, wanted: PredictedRows, columns: list[Array]) -> None:
    """Put NaN for the standard errors and limits of the rows whose eta has no finite estimate, and warn of them."""
    if (is_separated := separated(wanted.rows.X, fit.escape)).any():
        add_warning(
            f"Separation: {is_separated.sum():,} predictions are on their boundary (no events, or only events), so "
            "they are given no standard error or interval."
        )
        for column in columns[1:]:
            column[is_separated] = np.nan


def predict(fit: FittedModel, data: object, effects: str, scale: str, level: float) -> pd.DataFrame:
    """estimate, std_error, conf_low and conf_high, by the index of `data` or, if it is None, of the fitted rows."""
    check_choice("effects", effects, [*_INTEGRATED, *_PLUGGED_IN])
    check_choice("scale", scale, ("response", "link"))
    check_between("level", level, 0, 1)
    if scale == "link" and effects in _INTEGRATED:
        raise DataError(
            f"scale='link' is for effects='modes' or effects='zero'. effects={effects!r} is an average of means, so "
            "it is on the response scale."
        )
    frame = fit.data if data is None else own_frame(data)
    table = np.full((len(_COLUMNS), len(frame)), np.nan)
    with collected() as notices:
        add_warning(*fit_warnings(fit, needs_optimum=effects in _INTEGRATED, results="predictions"))
        wanted: PredictedRows | None
        positions: Array | slice
        if data is None:
            levels = [term.codes for term in fit.model.terms] if effects in _BY_LEVEL else _all_new(fit, len(frame))
            wanted, positions = PredictedRows(fitted_rows(fit), levels), slice(None)
        else:
            wanted, positions = _given_rows(fit, frame, effects)
        if wanted is not None:
            columns = _predicted(fit, wanted, effects, scale, level)
            _withhold_separated(fit, wanted, columns)
            for filled, column in zip(table, columns, strict=True):
                filled[positions] = column
    predictions = pd.DataFrame(table.T, frame.index, _COLUMNS, copy=False)
    predictions.attrs["notes"] = notices.issue()
    return predictions
