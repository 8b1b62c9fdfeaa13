"""A trial as arrays: its target rows under each arm, what was seen of them, and who is independent of whom."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import limits
from pylme4gm.data.adam import companion_order
from pylme4gm.data.columns import Column
from pylme4gm.errors import DataError
from pylme4gm.families import Array
from pylme4gm.likelihood.nesting import parents
from pylme4gm.means.groups import Groups, check_group_count, label_table
from pylme4gm.model.counterfactual import check_in_model, prove_own_arm, under_each_arm, undetermined
from pylme4gm.model.fitted import Fitted
from pylme4gm.model.handmade import made_from_arm
from pylme4gm.model.integrated import Integrated
from pylme4gm.model.roles import OffsetPart
from pylme4gm.model.rows import Request, Rows, at_exposure, chosen, rows_at
from pylme4gm.trial.pool import Pool, Values, within
from pylme4gm.trial.subjects import Subjects, arms_of, combined, default_subject, find_subjects
from pylme4gm.trial.targets import Grid, fill_columns, lay_out, request_for

_TRIALS = "the number of trials"


@dataclass(frozen=True, kw_only=True)
class Columns:
    """What the user named."""

    arm: str
    visit: str | None
    subject: str | None
    cluster: str | None
    population: pd.DataFrame | None


@dataclass(frozen=True, kw_only=True)
class Trial:
    """M target rows in A arms at V visits. A cell is arm * V + visit."""

    groups: Groups
    arms: list[str]
    visits: int
    subject_column: str | None
    cluster_column: str | None
    arm: Array
    visit: Array
    subject: Array
    fitted_row: Array
    """(M,) -1 for a row that was not seen."""
    y: Array
    trials: Array
    standard: list[Rows]
    """Under each arm, at the exposure `per`."""
    followed: list[Rows]
    """Under each arm, at each row's own exposure."""
    group: Array
    unit: Array
    """(M,) the row's place in the model's nesting."""
    cluster: Array
    """(M,) its independent unit, from 0."""
    cluster_names: list[Any]

    @property
    def seen(self) -> Array:
        return self.fitted_row >= 0

    @property
    def cell(self) -> Array:
        return self.arm * self.visits + self.visit


def _trials_column(pool: Pool) -> list[Values]:
    """Where an unseen binomial row's trials come from: the column that holds them, or else the fitted rows."""
    fit = pool.fit
    if (fit.model.trials == 1).all():
        return []
    for name in fit.provenance.roles.response:
        column = pool.column(name) if name in fit.data.columns else None
        if column and column.fitted.kind == "number" and np.array_equal(column.fitted.numbers, fit.model.trials):
            return [column]
    return [pool.of_fitted_rows(_TRIALS, fit.model.trials)]


def _warn_of_unused_rows(pool: Pool, grid: Grid, subjects: Subjects, warnings: list[str]) -> None:
    about = pool.fit.provenance
    if about.unused is None:
        remedy = "pass the whole table in data=" if about.r_call else "fit it again"
        warnings.append(
            f"This fit does not hold the {about.n_dropped:,} rows that it dropped, so subjects with no response are "
            f"unknown, and left out unless population= has them. To include them, {remedy}."
        )
    elif len(pool.unused) and all(name in pool.unused.columns for name in about.roles.response):
        answered = np.all([pool.column(name).codes >= 0 for name in about.roles.response], axis=0)
        lost = np.zeros(len(subjects.labels), bool)
        lost[grid.subject[(grid.row >= pool.n_fitted) & answered[grid.row]]] = True
        if lost.any():
            warnings.append(
                f"Rows of {lost.sum():,} subjects have a response but lack another of the model's columns, so they "
                f"were not fitted and count as unseen: {subjects.names(lost)}. Fill in that column and refit."
            )


def _nesting(inference: Integrated, keys: list[list[Array] | None], count: int) -> tuple[Array, Array]:
    """The target rows' groups and units, given the codes of each term's columns, or None for a level a row."""
    codes = [np.arange(count) if key is None else combined(key) for key in keys]
    nesting = inference.nesting
    unit = codes[(nesting.outer or nesting.inner)[0]] if codes else np.arange(count)
    return combined([unit, codes[nesting.inner[0]]]) if nesting.outer else unit, unit


def _clusters(
    named: Values | None, given: Array | None, unit: Array, grid: Grid, subjects: Subjects, unit_names: list[Values]
) -> tuple[Array, list[Any], str | None]:
    """The independent units: as named, or else the coarser of the model's outermost factor and the subject."""
    if named is not None and given is not None:
        for finer, what in ((unit, "a level of the model's outermost grouping factor"), (grid.subject, "a subject")):
            if (row := within(finer, given, finer.max() + 1)[1]) is not None:
                raise DataError(
                    f"cluster={named.name!r} changes within {what}, as at {subjects.name(grid.subject[row])}. A "
                    "cluster must hold whole ones."
                )
        used, cluster = np.unique(given, return_inverse=True)
        return cluster, [named.labels[code] for code in used], named.name
    if parents(unit, grid.subject) is not None:
        used, cluster = np.unique(grid.subject, return_inverse=True)
        return cluster, [subjects.labels[code] for code in used], subjects.column
    if (row := within(grid.subject, unit, len(subjects.labels))[1]) is not None:
        raise DataError(
            f"The model's outermost grouping factor changes within {subjects.name(grid.subject[row])}. Give "
            "cluster=, a column that holds both whole."
        )
    first = np.unique(unit, return_index=True)[1]
    rows = [
        row if row >= 0 else np.argmax(subjects.of_row == own)
        for row, own in zip(grid.row[first], grid.subject[first], strict=True)
    ]
    names = [":".join(own.text(own.codes[row]).strip("'") for own in unit_names) for row in rows]
    return unit, names, ":".join(own.name for own in unit_names)


def _arm_order(fit: Fitted, arm: Column) -> Array:
    texts = arm.levels.texts
    return np.array([texts.index(text) for text in companion_order(fit.data, arm.name) or texts])


def _check_cells(trial: Trial, columns: Columns) -> None:
    empty = np.bincount(trial.cell, trial.seen * trial.trials, len(trial.groups)) == 0
    if empty.any():
        names = " and ".join(repr(name) for name in trial.groups.labels.columns)
        raise DataError(
            f"Nobody was seen in {trial.groups.name(empty)} of {names}, so the trial says nothing of it. Leave that "
            f"{'visit' if columns.visit else 'arm'} out of the data."
        )


def _rows_under_arms(
    fit: Fitted, requests: list[Request], exposure: OffsetPart | None, per: float | None, seen: Array
) -> tuple[list[Rows], list[Rows]]:
    """At the exposure `per`, and as followed. An unseen row is followed for `per`."""
    if exposure is None or per is None:
        return (built := rows_at(fit, requests, None, None)), built
    own = rows_at(fit, requests, exposure, None)
    if exposure.elsewhere:
        standard = rows_at(fit, requests, exposure, per)
    else:
        standard = [at_exposure(rows, np.full(len(seen), np.log(per))) for rows in own]
    return standard, [chosen([other, rows], seen.astype(np.intp)) for rows, other in zip(own, standard, strict=True)]


def build_trial(
    fit: Fitted,
    inference: Integrated,
    columns: Columns,
    exposure: OffsetPart | None,
    per: float | None,
    warnings: list[str],
) -> Trial:
    pool, roles, model = Pool(fit, columns.population), fit.provenance.roles, fit.model
    arm = pool.column(columns.arm, "arm=")
    visit = None if columns.visit is None else pool.column(columns.visit, "visit=")
    named = None if columns.cluster is None else pool.column(columns.cluster, "cluster=")
    check_in_model(fit, arm.name, "arm")
    subjects = find_subjects(pool, default_subject(pool) if columns.subject is None else [columns.subject], warnings)
    arms_of(pool, subjects, arm, warnings)
    grid = lay_out(pool, subjects, visit)

    everyone_seen = ((grid.row >= 0) & (grid.row < pool.n_fitted)).all()
    given = exposure.columns if exposure is not None else []
    predictors = [name for name in roles.predictors if name not in given and (name == arm.name or not everyone_seen)]
    # A factor with a level for each row has a new one for each unseen row.
    grouping = [
        own if len(term.levels) < len(model.y) else None for term, own in zip(model.terms, roles.groups, strict=True)
    ]
    names = dict.fromkeys([*predictors, *(name for own in grouping for name in own or ())])
    trials = [] if everyone_seen else _trials_column(pool)
    needed = [*map(pool.column, names), *trials, *filter(None, [named])]
    grid, codes = fill_columns(pool, subjects, grid, needed, visit, warnings)
    _warn_of_unused_rows(pool, grid, subjects, warnings)

    order, count = _arm_order(fit, arm.fitted), len(grid.visit_rows)
    by = [arm.fitted, *([visit.fitted] if visit else [])]
    check_group_count(len(order) * count, by)
    if len(order) * len(grid.row) * len(model.names) > limits.CELLS:
        raise DataError(
            f"{len(grid.row):,} rows under each of {len(order):,} arms need over {limits.CELLS:,} cells. Use fewer."
        )
    row_arm, fitted_row = np.argsort(order)[codes[arm.name]], np.where(grid.row < pool.n_fitted, grid.row, -1)
    seen = fitted_row >= 0
    request = request_for(pool, subjects, grid, {name: codes[name] for name in predictors})
    requests = under_each_arm(request, arm.name, arm.examples[order])
    standard, followed = _rows_under_arms(fit, requests, exposure, per, seen)
    prove_own_arm(fit, followed, fitted_row, row_arm)
    warnings += made_from_arm(fit, arm.fitted)

    index = np.empty(pool.n_fitted, dtype=np.intp)
    index[fitted_row[seen]] = (row_arm * count + grid.visit)[seen]
    examples = [np.repeat(arm.examples[order], count), np.tile(grid.visit_rows, len(order))][: len(by)]
    keys = [[codes[name] for name in own] if own else None for own in grouping]
    group, unit = _nesting(inference, keys, len(seen))
    outermost = grouping[(inference.nesting.outer or inference.nesting.inner)[0]] if grouping else None
    cluster, cluster_names, cluster_column = _clusters(
        named, None if named is None else codes[named.name], unit, grid, subjects, [*map(pool.column, outermost or [])]
    )
    trial = Trial(
        groups=Groups(_labels(by, examples), index),
        arms=[arm.fitted.levels.texts[code] for code in order],
        visits=count,
        subject_column=subjects.column,
        cluster_column=cluster_column,
        arm=row_arm,
        visit=grid.visit,
        subject=grid.subject,
        fitted_row=fitted_row,
        y=np.where(seen, model.y[fitted_row], 0),
        trials=np.array(trials[0].labels, float)[codes[trials[0].name]]
        if trials
        else np.where(seen, model.trials[fitted_row], 1),
        standard=standard,
        followed=followed,
        group=group,
        unit=unit,
        cluster=cluster,
        cluster_names=cluster_names,
    )
    _check_cells(trial, columns)
    for rows in standard:
        if not rows.known.all():
            raise DataError(
                f"The model cannot predict {subjects.name(grid.subject[np.argmin(rows.known)])} under every level of "
                f"{arm.name!r}: {undetermined(fit)}. Remove the term that is confounded with the arm."
            )
    return trial


def _labels(by: list[Column], examples: list[Array]) -> pd.DataFrame:
    """Text that is not in its sorted order becomes categorical, so that contrasts and plots keep the order."""
    labels = label_table(by, examples, len(examples[0]))
    for column, rows in zip(by, examples, strict=True):
        codes = pd.unique(column.levels.codes[rows])
        if (np.diff(codes) < 0).any():
            values = [column.levels.values[code] for code in codes]
            labels[column.name] = pd.Categorical(labels[column.name].tolist(), values, ordered=True)
    return labels
