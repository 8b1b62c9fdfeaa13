"""Means with no events or only events: which get Wilson's interval, which get none, and what is said of them."""

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.means.group_analysis import MOSTLY_SEPARATED, boundary_warnings
from pylme4gm.means.uncertainty.wilson import Proportions
from pylme4gm.model.fitted import FittedModel
from pylme4gm.notices import add_warning
from pylme4gm.trial.completion import Filling
from pylme4gm.trial.trial_rows import Trial


def distinct_by_cell(trial: Trial, codes: Array, rows: Array) -> Array:
    """(Q,) how many different (M,) codes each cell has among these rows."""
    count = codes.max() + 1
    keys = pd.unique((trial.cell * count + codes)[rows & (trial.cell >= 0)])
    return np.bincount(keys // count, minlength=len(trial.groups))


def _is_separated(fit: FittedModel, trial: Trial) -> Array:
    """(Q,) the cells that owe most of their model mean to rows with no finite prediction."""
    trials = [trial.by_stratum(trial.trials * separated(rows.X, fit.escape)) for rows in trial.as_planned]
    return np.ravel(trials >= MOSTLY_SEPARATED * trial.by_stratum(trial.trials))


def _say_what_is_known(trial: Trial, cells: Array, leans_on_model: Array) -> None:
    """Say why a proportion on its boundary has no Wilson interval."""
    if (unseen := cells & leans_on_model).any():
        add_warning(
            f"In {trial.groups.name(unseen)} all who were seen had the same response, but others were not seen and the "
            "model cannot tell theirs, so there is no interval, not even Wilson's. Under missing='no_event' there "
            "is one."
        )
    if (clustered := cells & ~leans_on_model).any():
        add_warning(
            f"In {trial.groups.name(clustered)} all had the same response, but they share clusters, whose correlation "
            "such data cannot show, so there is no interval, not even Wilson's."
        )


def boundary_means(
    fit: FittedModel, trial: Trial, filling: Filling, estimator: str
) -> tuple[Array, Proportions | None]:
    """(Q,) the means that get no standard error, which are warned of; and for a binomial model, their counts.

    Where all who were seen had one response (for counts, no events):
        binomial, independent subjects, nothing predicted    Wilson's interval
        all responded, and the unseen count as no event      the jackknife's, as the mean is off the boundary
        otherwise                                            none
    Elsewhere there is none if nobody was seen, or if responses are predicted from a separated fit.
    """
    is_binomial, is_separated = fit.model.family.is_binomial, _is_separated(fit, trial)
    events, seen = trial.by_cell(trial.y), trial.by_cell(trial.trials * trial.seen)
    subjects = distinct_by_cell(trial, trial.subject, trial.trials > 0)
    is_extreme = ((events == 0) | ((events == seen) & is_binomial)) & (seen > 0)
    if estimator == "model":
        add_warning(*boundary_warnings(trial.groups, is_separated, is_extreme))
        return is_separated | (subjects == 0), None
    # The correction undoes the model wherever a response was seen, so a separated fit matters only for the others.
    leans_on_model = trial.by_cell(filling.is_predicted) > 0
    gains_failures = (events > 0) & (trial.by_cell(filling.is_no_event) > 0)
    withheld = (leans_on_model & (is_separated | is_extreme)) | (is_extreme & ~gains_failures)
    if (is_unseen := (seen == 0) & (subjects > 0)).any():
        add_warning(f"Nobody was seen in {trial.groups.name(is_unseen)}, so its mean is assumed, and has no interval.")
    is_independent = distinct_by_cell(trial, trial.cluster, trial.trials > 0) == subjects
    on_boundary = withheld & is_independent & ~leans_on_model & is_binomial
    unexplained = withheld & ((is_separated & leans_on_model) | (not is_binomial))
    add_warning(*boundary_warnings(trial.groups, unexplained, unexplained))
    if not is_binomial:
        return withheld | (seen == 0), None
    _say_what_is_known(trial, withheld & is_extreme & ~on_boundary, leans_on_model)
    if on_boundary.any():
        add_warning(
            f"There are no events, or only events, in {trial.groups.name(on_boundary)}. Such a mean has no standard "
            "error. Its interval is Wilson's, and that of a difference with it Newcombe's, on the number of subjects."
        )
    counted = is_independent & ~leans_on_model & (seen > 0)
    return withheld | (seen == 0), Proportions(subjects=subjects, is_counted=counted, on_boundary=on_boundary)
