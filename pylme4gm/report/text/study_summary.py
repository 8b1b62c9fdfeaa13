"""A simulation study as text."""

import pandas as pd

from pylme4gm.report.text.plain_tables import Grid, label_cells, number
from pylme4gm.study import trial_table
from pylme4gm.study.coverage_tables import KEYS, Study

# Each column's heading and decimals.
_SHARED = {"truth": ("truth", 3), "bias": ("bias", 4), "sd": ("SD", 3)}
_GROUP_COLUMNS = _SHARED | {
    "published_sd": ("published", 3),
    "coverage_inverse": ("coverage", 3),
    "coverage_inverse_mcse": ("MC error", 3),
    "published_coverage_inverse": ("published", 3),
}
_TRIAL_COLUMNS = _SHARED | {
    "coverage": ("coverage", 3),
    "rejection": ("rejection", 3),
    "rejection_mcse": ("MC error", 3),
}


def _table_text(table: pd.DataFrame, keys: list[str], columns: dict[str, tuple[str, int]], left_aligned: int) -> str:
    """The keys and figures as aligned text; empty if there are no rows."""
    rows = [
        [*labels, *(number(table[name].iloc[k], decimals) for name, (_, decimals) in columns.items())]
        for k, labels in enumerate(label_cells(table, keys))
    ]
    return Grid([*keys, *(heading for heading, _ in columns.values())], rows, left_aligned).text() if rows else ""


def study_text(study: Study) -> str:
    """The scores of the group means and of the trial means, then the counts of fits and of failures."""
    filled = {name: column for name, column in _GROUP_COLUMNS.items() if study.table[name].notna().any()}
    trial = study.trial.astype({"treat": object}).fillna({"treat": "1 - 0"}) if len(study.trial) else study.trial
    fit_columns = list(study.fits.columns)
    failures = study.failures.groupby(["design", "stage", "message"], sort=False).size()
    parts = [
        _table_text(study.table, KEYS, filled, 3),
        _table_text(trial, trial_table.KEYS, _TRIAL_COLUMNS, 4),
        "A mean's coverage is that of the inverse interval. --format csv has every column.",
        Grid(fit_columns, label_cells(study.fits, fit_columns), 1).text(),
        "\n".join(
            f"Failed {count} times in {name} ({stage}): {text}" for (name, stage, text), count in failures.items()
        ),
    ]
    return "\n\n".join(filter(None, parts)).rstrip() + "\n"
