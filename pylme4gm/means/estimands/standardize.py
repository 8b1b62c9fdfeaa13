"""G-computation: every row is predicted under each level of the treatment."""

import numpy as np

from pylme4gm import limits
from pylme4gm.errors import DataError
from pylme4gm.means.estimands.groups import (
    By,
    Groups,
    Targets,
    by_columns,
    check_group_count,
    combine,
    label_table,
    usable_rows,
)
from pylme4gm.model.column_roles import OffsetPart
from pylme4gm.model.counterfactual import check_in_model, prove_own_arm, under_each_arm, undetermined
from pylme4gm.model.derived_columns import made_from_arm
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Request, rows_at, stacked
from pylme4gm.notices import add_warning


def standardized_groups(
    fit: FittedModel, by: By, treatment: object, exposure: OffsetPart | None, per: float | None
) -> tuple[Groups, Targets]:
    """The groups, and targets that average each level of `treatment` over the rows of all its levels.

    The other `by` columns make strata, within which this is done. See "Standardization" in docs/methods.md.
    """
    model = fit.model
    columns = by_columns(fit, by)
    arm = next((column for column in columns if column.name == treatment), None)
    if arm is None:
        raise DataError(f"standardize={treatment!r} must be one of the by= columns. Add it to by=.")
    others = [column for column in columns if column is not arm]
    stratum, stratum_row = combine(others, usable_rows(fit, columns))
    assigned_arm, arm_row = combine([arm], ~arm.missing)
    arms, strata = len(arm_row), len(stratum_row)
    check_group_count(arms * strata, columns)
    if arms * model.X.size > limits.CELLS:
        raise DataError(
            f"standardize={treatment!r} has {arms:,} levels, which with {len(model.X):,} rows needs over "
            f"{limits.CELLS:,} cells. Use a column with fewer levels."
        )

    # Every arm in every stratum, sorted as the by columns are.
    examples = [np.repeat(arm_row, strata) if column is arm else np.tile(stratum_row, arms) for column in columns]
    order = np.lexsort([column.levels.codes[rows] for column, rows in zip(columns, examples, strict=True)][::-1])
    position = np.argsort(order).reshape(arms, strata)
    labels = label_table(columns, [rows[order] for rows in examples], len(order))
    groups = Groups(labels, np.where(stratum < 0, -1, position[assigned_arm, stratum]))

    rows = np.flatnonzero(stratum >= 0)
    share = model.trials[rows] / np.bincount(stratum[rows], model.trials[rows])[stratum[rows]]
    check_in_model(fit, arm.name, "standardize")
    requests = under_each_arm(Request(rows), arm.name, arm_row)
    built = rows_at(fit, requests, exposure, per)
    if per is None or not exposure or not exposure.elsewhere:
        prove_own_arm(fit, built, rows, assigned_arm[rows], with_offset=per is None)
    add_warning(*made_from_arm(fit, arm))
    targets = Targets(
        rows=stacked(built),
        group=position[:, stratum[rows]].ravel(),
        share=np.tile(share, arms),
        count=len(order),
        source=np.tile(rows, arms),
    )
    if (targets.average(~targets.rows.known) > 0).all():
        raise DataError(
            f"Cannot standardize over {arm.name!r}: {undetermined(fit)}, so the data cannot predict every row under "
            f"every level. Remove the term confounded with {arm.name!r}."
        )
    return groups, targets
