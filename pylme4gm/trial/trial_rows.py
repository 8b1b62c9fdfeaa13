"""A trial as arrays: its target rows under each arm, what was seen of them, and who is independent of whom."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.column_names import names_sites
from pylme4gm.data.frames import own_frame
from pylme4gm.errors import DataError
from pylme4gm.means.contrasts.strata import level_code
from pylme4gm.means.estimands.groups import By, by_names
from pylme4gm.model.counterfactual import check_in_model, prove_own_arm, under_each_arm, undetermined
from pylme4gm.model.derived_columns import made_from_arm
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Rows, log_exposures
from pylme4gm.model.subject_factor import holds_sites
from pylme4gm.notices import add_warning
from pylme4gm.trial.assumptions import Assumptions
from pylme4gm.trial.cells import Cells, arm_order, lay_out_cells
from pylme4gm.trial.clusters import Units, check_clusters_are_given, grouping_columns, independent_units
from pylme4gm.trial.exposure import ExposureRequest, FollowUp, follow_up, rows_by_exposure
from pylme4gm.trial.imbalance import Covariate
from pylme4gm.trial.known_rows import KnownColumn, KnownRows
from pylme4gm.trial.subject_columns import SubjectColumn, subject_column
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
    by: tuple[str, ...] = ()

    @classmethod
    def checked(cls, *, population: object, by: By = None, **names: Any) -> "TrialColumns":
        for argument, name in names.items():
            if not isinstance(name, str) and (name is not None or argument == "arm"):
                raise DataError(f"{argument}={name!r} must be the name of one column.")
        for argument in ("visit", "subject"):
            if names["arm"] == names[argument]:
                raise DataError(f"arm={names['arm']!r} is also given as the {argument}. Name another.")
        subgroups = by_names(by)
        for argument in ("arm", "visit"):
            if names[argument] in subgroups:
                raise DataError(f"by= names {names[argument]!r}, which is the {argument}. Name the subgroups alone.")
        try:
            return cls(**names, by=tuple(subgroups), population=None if population is None else own_frame(population))
        except DataError as error:
            raise DataError(str(error).replace("data=", "population=")) from None


@dataclass(frozen=True, kw_only=True)
class Trial(Cells, Units):
    """M target rows in their cells and units. An array is (M,) unless it says otherwise."""

    columns: TrialColumns
    subjects: Subjects
    in_sites: bool
    """Whether the subject's column, taken from the model, in fact groups several subjects."""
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
    subject_columns: dict[str, SubjectColumn]
    """Those of the reasons for leaving and of the shifts."""

    @property
    def seen(self) -> Array:
        return self.fitted_row >= 0

    @property
    def last_visit(self) -> Array:
        """The last visit at which the row's subject was seen, or -1."""
        last = np.full(self.subject.max() + 1, -1)
        np.maximum.at(last, self.subject[self.seen], self.visit[self.seen])
        return last[self.subject]

    def in_fitted_rows(self, codes: Array) -> Array:
        """(N,) the codes of the seen rows, in the fit's order."""
        return codes[self.seen][np.argsort(self.fitted_row[self.seen])]

    def arm_code(self, argument: str, label: object) -> int:
        """The place among the arms of the label that `argument` gave."""
        return level_code(self.arms, self.columns.arm, argument, label)

    def subject_names(self, rows: Array) -> str:
        """The subjects of the marked rows, for a message."""
        return self.subjects.names(np.bincount(self.subject, rows, len(self.subjects.labels)) > 0)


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
    cells: Cells,
    follow_up: FollowUp | None,
) -> tuple[list[Rows], list[Rows]]:
    """The model's rows under each arm, as planned and as followed. The seen ones must reproduce the fit."""
    requests = under_each_arm(
        request_for(known, targets, predictors), arm.name, arm.examples[arm_order(known.fit, arm)]
    )
    as_planned, as_followed = rows_by_exposure(known.fit, requests, follow_up)
    prove_own_arm(known.fit, as_followed, targets.fitted_row, cells.arm)
    add_warning(*made_from_arm(known.fit, arm.fitted))
    for rows in as_planned:
        if not rows.known.all():
            raise DataError(
                f"The model cannot predict {targets.name(int(np.argmin(rows.known)))} under every level of "
                f"{arm.name!r}: {undetermined(known.fit)}. Remove the term that is confounded with the arm."
            )
    return as_planned, as_followed


def _filled_targets(
    known: KnownRows,
    targets: TargetRows,
    predictors: list[str],
    others: list[KnownColumn | None],
    visit: KnownColumn | None,
) -> TargetRows:
    """The target rows with what an unseen one needs: these columns and the grouping factors."""
    names = dict.fromkeys([*predictors, *(name for factor in grouping_columns(known.fit) for name in factor or ())])
    targets = fill_columns(known, targets, [*map(known.column, names), *filter(None, others)], visit)
    warn_of_unused_rows(known, targets)
    warn_of_subjects_with_no_row(targets)
    return targets


def _assumed_columns(known: KnownRows, targets: TargetRows, assumptions: Assumptions) -> dict[str, SubjectColumn]:
    """The columns of reasons and of shifts, by name."""
    named = {"reason=": assumptions.reason, "delta=": assumptions.delta}
    return {
        name: subject_column(known, targets, name, argument)
        for argument, name in named.items()
        if isinstance(name, str)
    }


def build_trial(
    fit: FittedModel, columns: TrialColumns, exposure: ExposureRequest | None, assumptions: Assumptions
) -> Trial:
    """The trial behind a fit."""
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
    targets = lay_out(known, subjects, visit, assumptions.needs_dropout)

    predictors = [name for name in fit.provenance.roles.predictors if not (exposure and name in exposure.part.columns)]
    to_fill, trials = ([arm.name], None) if targets.seen.all() else (predictors, _trials_column(known))
    targets = _filled_targets(known, targets, to_fill, [trials, cluster, planned], visit)

    cells = lay_out_cells(
        fit, targets, arm, visit, [subject_column(known, targets, name, "by=") for name in columns.by]
    )
    _check_visits(known, targets, visit is not None, assumptions.needs_dropout)
    exposures = _follow_up(known, targets, exposure)
    as_planned, as_followed = _rows_under_arms(known, targets, to_fill, arm, cells, exposures)
    seen_trials = np.where(targets.seen, model.trials[targets.fitted_row], 1)
    return Trial(
        **vars(cells),
        **vars(independent_units(known, targets, cluster)),
        columns=columns,
        subjects=subjects,
        in_sites=in_sites,
        subject=targets.subject,
        fitted_row=targets.fitted_row,
        y=np.where(targets.seen, model.y[targets.fitted_row], 0),
        trials=targets.numbers(trials, "The model") if trials else seen_trials,
        follow_up=exposures,
        as_planned=as_planned,
        as_followed=as_followed,
        covariates=_covariates(known, targets, [name for name in predictors if name not in (arm.name, columns.visit)]),
        subject_columns=_assumed_columns(known, targets, assumptions),
    )
