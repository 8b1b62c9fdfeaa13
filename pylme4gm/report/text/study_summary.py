"""A simulation study as text."""

import pandas as pd

from pylme4gm.report.text.plain_tables import Grid, label_cells, number
from pylme4gm.study import trial_table
from pylme4gm.study.coverage_tables import KEYS, Study

_SHOWN = {
    "truth": ("truth", 3),
    "bias": ("bias", 4),
    "sd": ("SD", 3),
    "published_sd": ("published", 3),
    "coverage_inverse": ("coverage", 3),
    "coverage_inverse_mcse": ("MC error", 3),
    "published_coverage_inverse": ("published", 3),
}


def _trial_grid(table: pd.DataFrame) -> Grid:
    """Rejection is the type I error where the true difference is 0, and otherwise the power."""
    shown = {"truth": 3, "bias": 4, "sd": 3, "coverage": 3, "rejection": 3, "rejection_mcse": 3}
    labels = label_cells(table.astype({"treat": object}).fillna({"treat": "1 - 0"}), trial_table.KEYS)
    rows = [
        [*own, *(number(table[name].iloc[k], decimals) for name, decimals in shown.items())]
        for k, own in enumerate(labels)
    ]
    return Grid([*trial_table.KEYS, "truth", "bias", "SD", "coverage", "rejection", "MC error"], rows, 4)


def study_text(study: Study) -> str:
    table = study.table
    shown = {name: style for name, style in _SHOWN.items() if table[name].notna().any()}
    rows = [
        [*labels, *(number(table[name].iloc[k], decimals) for name, (_, decimals) in shown.items())]
        for k, labels in enumerate(label_cells(table, KEYS))
    ]
    fits = list(study.fits.columns)
    parts = [
        *([Grid([*KEYS, *(heading for heading, _ in shown.values())], rows, 3).text()] if rows else []),
        *([_trial_grid(study.trial).text()] if len(study.trial) else []),
        "A mean's coverage is that of the inverse interval. --format csv has every column.",
        Grid(fits, label_cells(study.fits, fits), 1).text(),
    ]
    failures = study.failures.groupby(["design", "stage", "message"], sort=False).size()
    lines = [
        f"Failed {count} times in {design} ({stage}): {message}" for (design, stage, message), count in failures.items()
    ]
    return "\n\n".join([*parts, "\n".join(lines)]).rstrip() + "\n"
