"""A trial as arrays: its target rows under each arm, what was seen of them, and who is independent of whom."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.data.adam import companion_order
from pylme4gm.data.column_names import names_sites
from pylme4gm.data.columns import Column
from pylme4gm.data.frames import own_frame
from pylme4gm.errors import DataError
from pylme4gm.means.estimands.groups import Groups, check_group_count, label_table
from pylme4gm.model.counterfactual import check_in_model, prove_own_arm, under_each_arm, undetermined
from pylme4gm.model.derived_columns import made_from_arm
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Rows, log_exposures
from pylme4gm.model.subject_factor import holds_sites
from pylme4gm.notices import add_warning
from pylme4gm.trial.clusters import Units, check_clusters_are_given, grouping_columns, independent_units
from pylme4gm.trial.exposure import ExposureRequest, FollowUp, follow_up, rows_by_exposure
from pylme4gm.trial.imbalance import Covariate
from pylme4gm.trial.known_rows import KnownColumn, KnownRows
from pylme4gm.trial.subjects import Subjects, check_arms, find_subjects
from pylme4gm.trial.target_rows import (
    TargetRows,
    fill_columns,
    lay_out,
    request_for,
    warn_of_subjects_with_no_row,
    warn_of_unused_rows,
)
from pylme4gm.trial.visits import warn_of_forgotten_visit, warn_of_termination_visit

_TRIALS = "the number of trials"


@dataclass(frozen=True, kw_only=True)
class TrialColumns:
    """The columns that the user named, and the table of subjects."""

    arm: str
    visit: str | None
    subject: str | None
    cluster: str | None
    population: pd.DataFrame | None

    @classmethod
    def checked(cls, *, population: object, **names: Any) -> "TrialColumns":
        for argument, name in names.items():
            if not isinstance(name, str) and (name is not None or argument == "arm"):
                raise DataError(f"{argument}={name!r} must be the name of one column.")
        for argument in ("visit", "subject"):
            if names["arm"] == names[argument]:
                raise DataError(f"arm={names['arm']!r} is also given as the {argument}. Name another.")
        try:
            return cls(**names, population=None if population is None else own_frame(population))
        except DataError as error:
            raise DataError(str(error).replace("data=", "population=")) from None


@dataclass(frozen=True, kw_only=True)
class Trial(Units):
    """M target rows in A arms at V visits. An array is (M,) unless it says otherwise."""

    columns: TrialColumns
    groups: Groups
    """The cells: arm * V + visit."""
    arms: list[str]
    visit_names: list[str]
    subject_column: str | None
    in_sites: bool
    """Whether the subject's column, taken from the model, in fact groups several subjects."""
    arm: Array
    visit: Array
    subject: Array
    fitted_row: Array
    """-1 for a row that was not seen."""
    y: Array
    trials: Array
    follow_up: FollowUp | None
    """None if the model has no exposure."""
    as_planned: list[Rows]
    """Under each arm, at the planned exposure."""
    as_followed: list[Rows]
    """Under each arm, at each seen row's own exposure."""
    covariates: list[Covariate]

    @property
    def visits(self) -> int:
        return len(self.visit_names)

    @property
    def seen(self) -> Array:
        return self.fitted_row >= 0

    @property
    def cell(self) -> Array:
        return self.arm * self.visits + self.visit

    def by_cell(self, values: Array) -> Array:
        return np.bincount(self.cell, values, len(self.groups))


def _trials_column(known: KnownRows) -> KnownColumn | None:
    """Where an unseen binomial row's trials come from: the column that holds them, or else the fitted rows."""
    fit = known.fit
    if (fit.model.trials == 1).all():
        return None
    for name in fit.provenance.roles.response:
        column = known.column(name) if name in fit.data.columns else None
        if column and column.fitted.kind == "number" and np.array_equal(column.fitted.numbers, fit.model.trials):
            return column
    return known.of_fitted_rows(_TRIALS, fit.model.trials)


def _cells(
    fit: FittedModel, targets: TargetRows, arm: KnownColumn, visit: KnownColumn | None
) -> tuple[Groups, Array, Array]:
    """The cells, each target row's arm, and the codes of the arms in their order."""
    texts, visits = arm.fitted.levels.texts, len(targets.visit_names)
    order = np.array([texts.index(text) for text in companion_order(fit.data, arm.name) or texts])
    by = [arm.fitted, *([visit.fitted] if visit else [])]
    check_group_count(len(order) * visits, by)
    if len(order) * len(targets.row) * len(fit.model.names) > limits.CELLS:
        raise DataError(
            f"{len(targets.row):,} rows under each of {len(order):,} arms need over {limits.CELLS:,} cells. Use fewer."
        )
    row_arm = np.argsort(order)[targets.codes[arm.name]]
    cell = np.empty(len(fit.data), dtype=np.intp)
    cell[targets.row[targets.seen]] = (row_arm * visits + targets.visit)[targets.seen]
    examples = [np.repeat(arm.examples[order], visits), np.tile(targets.visit_rows, len(order))][: len(by)]
    groups = Groups(_labels(by, examples), cell)
    if (is_empty := groups.total(fit.model.trials) == 0).any():
        raise DataError(
            f"Nobody was seen in {groups.name(is_empty)} of {' and '.join(repr(column.name) for column in by)}, so the "
            f"trial says nothing of it. Leave that {'visit' if visit else 'arm'} out of the data."
        )
    return groups, row_arm, order


def _labels(by: list[Column], examples: list[Array]) -> pd.DataFrame:
    """The cells' labels. Text out of its sorted order becomes categorical, so that contrasts and plots keep it."""
    labels = label_table(by, examples, len(examples[0]))
    for column, rows in zip(by, examples, strict=True):
        codes = pd.unique(column.levels.codes[rows])
        if (np.diff(codes) < 0).any():
            values = [column.levels.values[code] for code in codes]
            labels[column.name] = pd.Categorical(labels[column.name].tolist(), values, ordered=True)
    return labels


def _follow_up(known: KnownRows, targets: TargetRows, exposure: ExposureRequest | None) -> FollowUp | None:
    if exposure is None:
        return None
    seen = np.where(targets.seen, np.exp(log_exposures(known.fit, exposure.part))[targets.fitted_row], 0)
    planned = None
    if isinstance(exposure.planned, str):
        planned = targets.numbers(known.column(exposure.planned), "planned=")
        if (planned <= 0).any():
            raise DataError(
                f"planned={exposure.planned!r} is {planned.min():g} for {targets.name(int(planned.argmin()))}. Each "
                "row needs a planned exposure above 0."
            )
    return follow_up(exposure, seen, planned, targets.visit, targets.visit_names)


def _covariates(known: KnownRows, targets: TargetRows, names: list[str]) -> list[Covariate]:
    """These columns over the target rows, but for offsets and any that a model from R does not hold."""
    covariates, offsets = [], {name for part in known.fit.provenance.roles.offset for name in part.columns}
    for column in (known.column(name) for name in names if name in known.fit.data.columns and name not in offsets):
        codes = targets.codes[column.name] if column.name in targets.codes else column.codes[targets.row]
        values = codes if column.numbers is None else column.numbers[codes]
        covariates.append(Covariate(column.name, values, is_factor=column.numbers is None))
    return covariates


def _in_sites(fit: FittedModel, columns: TrialColumns, subjects: Subjects) -> bool:
    """Whether the column that stands for the subject groups several. The user's arguments outrank any guess."""
    if columns.subject is not None or subjects.column is None:
        return False
    level = subjects.of_row[: len(fit.data)]
    if columns.visit is not None:  # one row a visit is one subject, unless it has binomial trials
        return bool((fit.model.trials > 1).any()) and names_sites(subjects.column)
    return holds_sites(fit, subjects.column, level)


def _check_visits(known: KnownRows, targets: TargetRows, has_visit: bool, needs_dropout: bool) -> None:
    if has_visit:
        warn_of_termination_visit(targets.seen.reshape(-1, len(targets.visit_names)), targets.visit_names)
    else:
        is_partly_seen = (
            np.bincount(targets.subject, targets.seen) * np.bincount(targets.subject, ~targets.seen)
        ).any()
        warn_of_forgotten_visit(
            known, targets.subjects, targets.subject, targets.row, needs_dropout and bool(is_partly_seen)
        )


def _rows_under_arms(
    known: KnownRows,
    targets: TargetRows,
    predictors: list[str],
    arm: KnownColumn,
    order: Array,
    follow_up: FollowUp | None,
) -> tuple[list[Rows], list[Rows]]:
    """The model's rows under each arm, as planned and as followed. The seen ones must reproduce the fit."""
    requests = under_each_arm(request_for(known, targets, predictors), arm.name, arm.examples[order])
    as_planned, as_followed = rows_by_exposure(known.fit, requests, follow_up)
    prove_own_arm(known.fit, as_followed, targets.fitted_row, np.argsort(order)[targets.codes[arm.name]])
    add_warning(*made_from_arm(known.fit, arm.fitted))
    for rows in as_planned:
        if not rows.known.all():
            raise DataError(
                f"The model cannot predict {targets.name(int(np.argmin(rows.known)))} under every level of "
                f"{arm.name!r}: {undetermined(known.fit)}. Remove the term that is confounded with the arm."
            )
    return as_planned, as_followed


def build_trial(
    fit: FittedModel, columns: TrialColumns, exposure: ExposureRequest | None, needs_dropout: bool
) -> Trial:
    """The trial behind a fit. `needs_dropout` says whether the analysis must know who left, and when."""
    known, model = KnownRows(fit, columns.population), fit.model
    arm = known.column(columns.arm, "arm=")
    visit = None if columns.visit is None else known.column(columns.visit, "visit=")
    cluster = None if columns.cluster is None else known.column(columns.cluster, "cluster=")
    planned = known.column(exposure.planned, "planned=") if exposure and isinstance(exposure.planned, str) else None
    check_in_model(fit, arm.name, "arm")
    subjects = find_subjects(known, columns.subject, has_cluster=cluster is not None)
    in_sites = _in_sites(fit, columns, subjects)
    check_arms(known, subjects, arm)
    if cluster is not None:
        check_clusters_are_given(cluster, arm)
    targets = lay_out(known, subjects, visit, needs_dropout)

    # An unseen row needs a value of every column of the model, but for the exposure, which is as planned.
    predictors = [name for name in fit.provenance.roles.predictors if not (exposure and name in exposure.part.columns)]
    to_fill, trials = ([arm.name], None) if targets.seen.all() else (predictors, _trials_column(known))
    names = dict.fromkeys([*to_fill, *(name for factor in grouping_columns(fit) for name in factor or ())])
    targets = fill_columns(
        known, targets, [*map(known.column, names), *filter(None, [trials, cluster, planned])], visit
    )
    warn_of_unused_rows(known, targets)
    warn_of_subjects_with_no_row(targets)

    groups, row_arm, order = _cells(fit, targets, arm, visit)
    _check_visits(known, targets, visit is not None, needs_dropout)
    exposures = _follow_up(known, targets, exposure)
    as_planned, as_followed = _rows_under_arms(known, targets, to_fill, arm, order, exposures)
    return Trial(
        **vars(independent_units(known, targets, cluster)),
        columns=columns,
        groups=groups,
        arms=[arm.fitted.levels.texts[code] for code in order],
        visit_names=targets.visit_names,
        subject_column=subjects.column,
        in_sites=in_sites,
        arm=row_arm,
        visit=targets.visit,
        subject=targets.subject,
        fitted_row=targets.fitted_row,
        y=np.where(targets.seen, model.y[targets.fitted_row], 0),
        trials=targets.numbers(trials, "The model")
        if trials
        else np.where(targets.seen, model.trials[targets.fitted_row], 1),
        follow_up=exposures,
        as_planned=as_planned,
        as_followed=as_followed,
        covariates=_covariates(known, targets, [name for name in predictors if name not in (arm.name, columns.visit)]),
    )
