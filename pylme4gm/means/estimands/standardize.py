"""G-computation: every row is predicted under each level of the treatment, and at each value that `at` gives."""

from collections.abc import Sequence

import numpy as np

from pylme4gm.errors import DataError, listing
from pylme4gm.means.estimands.at_values import Setting, combinations, crossed_groups
from pylme4gm.means.estimands.groups import (
    By,
    Groups,
    Targets,
    by_columns,
    by_names,
    combine,
    label_table,
    usable_rows,
)
from pylme4gm.model.column_roles import OffsetPart
from pylme4gm.model.counterfactual import check_in_model, prove_own_arm, undetermined
from pylme4gm.model.derived_columns import made_from_arm
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Change, Request, rows_at, stacked
from pylme4gm.model.typed_columns import fit_column
from pylme4gm.notices import add_warning


def _every_level(fit: FittedModel, treatment: object, by: Sequence[str], at: Sequence[Setting]) -> Setting:
    """The setting that gives the treatment each of its levels."""
    if not isinstance(treatment, str) or treatment not in by:
        raise DataError(f"standardize={treatment!r} must be one of the by= columns. Add it to by=.")
    if any(setting.name == treatment for setting in at):
        raise DataError(f"at= and standardize= both set {treatment!r} in every row. Leave one out.")
    arm = fit_column(fit, treatment, "by=")
    assigned, examples = combine([arm], ~arm.missing)
    return Setting(arm.name, arm.values.iloc[examples], Change(examples), assigned)


def standardized_groups(
    fit: FittedModel, by: By, treatment: object, at: Sequence[Setting], exposure: OffsetPart | None, per: float | None
) -> tuple[Groups, Targets]:
    """The groups, and targets that average over all rows each level of `treatment`, if any, and each value of `at`.

    The other `by` columns make strata, within which this is done. See "Standardization" in docs/methods.md.
    """
    model, names = fit.model, by_names(by)
    columns = by_columns(fit, [name for name in names if all(setting.name != name for setting in at)])
    usable = usable_rows(fit, columns)
    settings = [*([] if treatment is None else [_every_level(fit, treatment, names, at)]), *at]
    others = [column for column in columns if column.name != treatment]
    stratum, examples = combine(others, usable)
    strata = Groups(label_table(others, [examples] * len(others), len(examples)), stratum)
    chosen = combinations(settings, *model.X.shape)
    groups, position = crossed_groups(strata, settings, names, chosen)
    if treatment is not None:
        check_in_model(fit, settings[0].name, "standardize")

    rows = np.flatnonzero(stratum >= 0)
    share = model.trials[rows] / np.bincount(stratum[rows], model.trials[rows])[stratum[rows]]
    requests = [
        Request(
            rows,
            {
                setting.name: setting.change.take(np.full(len(rows), value))
                for setting, value in zip(settings, values, strict=True)
            },
        )
        for values in chosen.T
    ]
    built = rows_at(fit, requests, exposure, per)
    if len(settings) == 1 and (per is None or not exposure or not exposure.elsewhere):
        prove_own_arm(fit, built, rows, settings[0].fitted[rows], with_offset=per is None)
    for setting in settings:
        if (setting.change.source >= 0).all():
            add_warning(*made_from_arm(fit, fit_column(fit, setting.name, "by=")))
    targets = Targets(
        rows=stacked(built),
        group=position[:, stratum[rows]].ravel(),
        share=np.tile(share * len(groups) / position.size, len(built)),
        count=len(groups),
        source=np.tile(rows, len(built)),
    )
    if (targets.average(~targets.rows.known) > 0).all():
        changed = listing(setting.name for setting in settings)
        raise DataError(
            f"Cannot {'set' if at else 'standardize over'} {changed}: {undetermined(fit)}, so the data cannot predict "
            f"every row under every level. Remove the term confounded with {changed}."
        )
    return groups, targets
