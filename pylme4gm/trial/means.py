"""trial_means: the mean of all randomized subjects under each arm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.errors import warn
from pylme4gm.families import Array
from pylme4gm.fit import Fit, opened
from pylme4gm.means.details import details_of
from pylme4gm.means.intervals import IntervalName, check_interval, interval_columns, standard_errors
from pylme4gm.means.results import GroupMeans, with_columns
from pylme4gm.model.rows import chosen
from pylme4gm.trial.completion import Scenario
from pylme4gm.trial.estimate import Assumptions, Estimation, EstimatorName, named_columns


def _distinct_subjects(found: Estimation, rows: Array) -> Array:
    trial = found.trial
    count = trial.subject.max() + 1
    return np.bincount(pd.unique((trial.cell * count + trial.subject)[rows]) // count, minlength=len(trial.groups))


def _counts(found: Estimation) -> dict[str, Array]:
    """What was seen in each cell. The exposure is given if the model has one."""
    trial, fit = found.trial, found.fit
    counts = {
        "subjects": _distinct_subjects(found, np.ones(len(trial.y), bool)),
        "seen": _distinct_subjects(found, trial.seen),
        "events": np.rint(found.events).astype(np.int64),
    }
    denominator, offset = found.n, fit.provenance.roles.offset
    if found.per is not None:
        own = np.asarray(chosen(trial.followed, trial.arm).log_exposure)
        counts["exposure"] = found.by_cell(np.exp(own) * trial.seen * trial.trials)
        denominator = found.n if fit.model.family.is_binomial else counts["exposure"] / found.per
    elif len(offset) == 1 and offset[0].is_exposure and fit.model.link_name == "log":
        counts["exposure"] = trial.groups.total(np.exp(fit.model.offset))
    return {**counts, "n": np.rint(found.n).astype(np.int64), "observed": found.events / denominator}


def trial_means(
    fit: Fit,
    arm: str,
    *,
    visit: str | None = None,
    subject: str | None = None,
    cluster: str | None = None,
    population: Any = None,
    estimator: EstimatorName = "augmented",
    missing: Scenario = "at_random",
    reference: Any = None,
    delta: Mapping[Any, float] | None = None,
    per: float | None = None,
    planned: float | None = None,
    interval: IntervalName = "inverse",
    level: float = 0.95,
) -> GroupMeans:
    """The mean of all randomized subjects under each arm, at each visit, with jackknife t intervals.

    With complete data it holds whatever the model; with missing data it relies on the model for the unseen rows.

    Args:
        fit: A model with no random term, one grouping factor, or two nested ones.
        arm: The column of the randomized arm, which must be in the model and constant within a subject.
        visit: The column of visits. Every subject then counts at every visit, seen or not.
        subject: The column of subjects. By default the finest grouping factor.
        cluster: The column of independent units. By default the outermost grouping factor.
        population: A table with a row for each subject to include. By default, everyone in the fit's data.
        estimator: "augmented", or "model" for the model's mean with no correction by the responses.
        missing: For rows after a subject's last seen visit: "at_random", "jump_to_reference", "copy_reference"
            or "no_event".
        reference: The arm that the two reference scenarios follow.
        delta: By arm, a shift of the linear predictor in those rows.
        per: Give rates for this much exposure. By default `planned`.
        planned: Complete each count that was followed for less to this exposure.
        interval: "inverse" (on the link scale), "direct" or, with a log link, "lognormal".
        level: The intervals' coverage.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> table = gm.trial_means(fit, "ap", visit="week").table
    >>> table[["subjects", "seen", "events"]].iloc[4].tolist()
    [29, 24, 16]
    """
    fitted, columns = opened(fit), named_columns(arm, visit, subject, cluster, population)
    model = fitted.model
    check_interval(interval, level, model.link_name == "log")
    assumed = Assumptions(estimator=estimator, missing=missing, reference=reference, per=per, planned=planned)
    found = Estimation(fitted, columns, assumed, shifted=bool(delta))
    shifts, groups = found.shifts({} if delta is None else delta), found.trial.groups
    values, deviations = found.replicates(shifts[None], np.arange(len(groups)))
    vcov, counts = deviations.T @ deviations, _counts(found)
    numbers = interval_columns(
        interval, model.family.link, values, standard_errors(vcov), level, found.freedom.of_means
    )
    outside = (values < -1e-6) | ((values > 1 + 1e-6) & model.family.is_binomial)
    if outside.any():
        found.warnings.append(
            f"The correction takes the mean of {groups.name(outside)} outside the response's range, as it can with "
            "very few events. It has no interval on the link scale."
        )
    warnings = list(dict.fromkeys(found.warnings))
    warn(warnings)
    return GroupMeans(
        table=with_columns(groups.labels, counts | numbers),
        vcov=vcov,
        by=tuple(groups.labels.columns),
        estimand="trial",
        method="exact",
        interval=interval,
        level=float(level),
        covariance="jackknife",
        standardize=arm,
        random_covariates=True,
        per=found.per,
        family=model.family_name,
        link=model.link_name,
        notes=tuple(warnings),
        details=details_of(
            fitted, groups, found.events, counts.get("exposure"), warnings, found.freedom, found.details(shifts)
        ),
    )
