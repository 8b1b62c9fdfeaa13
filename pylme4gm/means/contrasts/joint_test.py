"""joint_test: the Wald test of all levels of a factor at once, or of its interaction with the other columns."""

import math

import numpy as np
import pandas as pd
from scipy import special

from pylme4gm.errors import DataError, check_flag, listing
from pylme4gm.families import LINKS
from pylme4gm.means.contrasts.linear_combinations import SCALES, Question, on_scale
from pylme4gm.means.contrasts.strata import (
    Combination,
    Stratum,
    strata_of,
    visit_column,
    warn_if_conditional,
    weight_matrix,
)
from pylme4gm.means.results import GroupMeans, Measure, across_visits, with_columns
from pylme4gm.notices import add_warning, collected


def _differences(stratum: Stratum) -> list[Combination]:
    """Each level less the first."""
    first, *rest = stratum.values()
    return [{row: 1.0, first: -1.0} for row in rest]


def _interaction(strata: list[Stratum], factor: str, levels: int) -> list[Combination]:
    """Each stratum's differences, less the first stratum's."""
    if len(strata) < 2 or any(len(stratum) < levels for stratum in strata):
        raise DataError(
            f"interaction=True needs every level of {factor!r} in each of several combinations of the other by= "
            "columns. Add such a column, or standardize."
        )
    base = [{row: -weight for row, weight in pair.items()} for pair in _differences(strata[0])]
    return [pair | first for stratum in strata[1:] for pair, first in zip(_differences(stratum), base, strict=True)]


def _with_errors(means: GroupMeans, subgroups: list[Stratum]) -> list[Stratum]:
    """The subgroups whose means all have a standard error, if there are two. The others are named."""
    is_unknown = means.table["std_error"].isna().to_numpy()
    usable = [stratum for stratum in subgroups if not is_unknown[list(stratum.values())].any()]
    if len(usable) < 2:
        return subgroups
    if rows := [row for stratum in subgroups for row in stratum.values() if is_unknown[row]]:
        names = listing(" / ".join(labels) for labels in means.table[list(means.by)].iloc[rows].astype(str).to_numpy())
        add_warning(f"The interaction test leaves out each subgroup where a mean has no standard error: {names}.")
    return usable


def _wald(means: GroupMeans, rows: list[Combination], measure: str | None) -> dict[str, float]:
    """The test that the combinations are all 0. Least-squares means are tested on the link scale, as in emmeans."""
    values, weights = means.table["estimate"].to_numpy(), weight_matrix(rows, len(means.table))
    link = LINKS[means.link] if means.estimand == "ls_mean" and measure is None else SCALES[measure or "difference"]
    difference, vcov, noise = on_scale(link, values, means.vcov, weights)
    statistic, rank = math.nan, len(rows)
    if np.isfinite(vcov).all() and np.isfinite(difference).all():
        variances, vectors = np.linalg.eigh(vcov)
        kept = variances > max(100 * noise.max(), 1e-10 * variances[-1])
        rank = int(kept.sum())
        statistic = float(np.sum((difference @ vectors[:, kept]) ** 2 / variances[kept])) if rank else math.nan
    if means.details is None or means.details.freedom is None:
        return {"statistic": statistic, "num_df": rank, "p_value": special.chdtrc(rank, statistic)}
    df, statistic = means.details.freedom.across(weights.indices), statistic / max(rank, 1)
    return {"statistic": statistic, "num_df": rank, "p_value": special.fdtrc(rank, df, statistic), "df": df}


def joint_test(
    means: GroupMeans, factor: str, *, interaction: bool = False, measure: Measure | None = None
) -> pd.DataFrame:
    """The Wald test that the levels of one `by` column agree, within each combination of the others.

    With `interaction`, the one test that their differences are the same in all those combinations; for a trial's
    subgroups, one at each visit. The table has `statistic`, `num_df` and `p_value`. The statistic is chi-squared or, if
    the means have a `df`, F. `measure`, as in `contrast`, sets the scale; by default that of differences.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> means = gm.trial_means(fit, "ap", visit="week")
    >>> gm.joint_test(means, "ap", interaction=True)["num_df"].tolist()
    [4]
    """
    levels, strata = strata_of(means, factor)
    check_flag("interaction", interaction)
    Question(measure=measure or "difference", level=means.level).check(means.family)
    testable = [stratum for stratum in strata if len(stratum) > 1]
    if not testable:
        raise DataError(f"No two levels of {factor!r} occur together within the other by= columns: nothing to test.")
    visit, trial = visit_column(means), means.details and means.details.trial
    within = [visit] if interaction and trial and trial.subgroups and visit and visit != factor else []
    means = across_visits(means) if (interaction and not within) or factor == visit else means
    with collected() as notices:
        warn_if_conditional(means, factor)
        if interaction:
            families: dict[tuple[object, ...], list[Stratum]] = {}
            for stratum in strata:
                families.setdefault(tuple(means.table[within].iloc[min(stratum.values())]), []).append(stratum)
            in_subgroups = bool(trial and trial.subgroups and factor == trial.arm)
            tested = [_with_errors(means, family) if in_subgroups else family for family in families.values()]
            tests, labelled_by = [_interaction(family, factor, len(levels.values)) for family in tested], within
        else:
            tests, labelled_by = list(map(_differences, testable)), [name for name in means.by if name != factor]
            if skipped := len(strata) - len(testable):
                add_warning(f"{skipped} combinations of the other by= columns have one level, and are left out.")
        labels = means.table[labelled_by].iloc[[min(rows[0]) for rows in tests]].reset_index(drop=True)
        table = with_columns(labels, dict(pd.DataFrame([_wald(means, rows, measure) for rows in tests]).items()))
        if table["p_value"].isna().any():
            add_warning("A test has no p-value: one of its means has no variance, or the model makes them all agree.")
    table.attrs = {"notes": (*means.notes, *notices.issue())}
    return table
