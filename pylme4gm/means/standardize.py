"""G-computation: every row is predicted under each level of the treatment."""

import numpy as np

from pylme4gm import limits
from pylme4gm.errors import DataError
from pylme4gm.means.groups import (
    By,
    Groups,
    Targets,
    by_columns,
    check_group_count,
    combine,
    label_table,
    usable_rows,
)
from pylme4gm.model.counterfactual import counterfactual_rows
from pylme4gm.model.fitted import Fitted


def standardized_groups(fit: Fitted, by: By, treatment: object, warnings: list[str]) -> tuple[Groups, Targets]:
    """Each level of `treatment`, within the other `by` columns, is averaged over the rows of all levels."""
    model = fit.model
    columns = by_columns(fit, by, warnings)
    arm = next((column for column in columns if column.name == treatment), None)
    if arm is None:
        raise DataError(f"standardize={treatment!r} must be one of the by= columns. Add it to by=.")
    others = [column for column in columns if column is not arm]
    stratum, stratum_row = combine(others, usable_rows(fit, columns, warnings))
    own_arm, arm_row = combine([arm], ~arm.missing)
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
    groups = Groups(labels, np.where(stratum < 0, -1, position[own_arm, stratum]))

    rows = np.flatnonzero(stratum >= 0)
    share = model.trials[rows] / np.bincount(stratum[rows], model.trials[rows])[stratum[rows]]
    built = counterfactual_rows(fit, arm.name, arm_row)
    targets = Targets(
        X=np.vstack([each.X[rows] for each in built]),
        offset=np.concatenate([each.offset[rows] for each in built]),
        random=[np.vstack([each.random[k][rows] for each in built]) for k in range(len(model.terms))],
        group=position[:, stratum[rows]].ravel(),
        share=np.tile(share, arms),
        count=len(order),
        source=np.tile(rows, arms),
    )
    return groups, targets
