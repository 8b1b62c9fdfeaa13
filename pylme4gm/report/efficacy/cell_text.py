"""The efficacy table's rows for one result: each row's label, and the text of its cell."""

import math
from typing import Any

from pylme4gm.data.columns import label_text
from pylme4gm.means.results import Contrasts
from pylme4gm.report.efficacy.result_labels import LabelledContrast, LabelledTippingPoint, Section
from pylme4gm.report.text import contrast_wording, wording
from pylme4gm.report.text.decimals import exposure_decimals
from pylme4gm.report.text.wording import details
from pylme4gm.rounding import fixed, p_text, significant

NOT_ESTIMABLE = "NE"


def _number(value: float, scale: float, decimals: int) -> str:
    """The value times `scale`, or NE if it is missing. A full percentage has no decimals."""
    if math.isnan(value):
        return NOT_ESTIMABLE
    text = fixed(scale * value, decimals) if abs(value) < 1e6 else significant(scale * value, 3)
    return text.partition(".")[0] if scale == 100 and abs(float(text)) == 100 else text


def _with_limits(row: Any, scale: float, decimals: int) -> str:
    """Such as "1.06 (0.84, 1.35)"."""
    estimate, low, high = (_number(row[name], scale, decimals) for name in ("estimate", "conf_low", "conf_high"))
    return estimate if estimate == NOT_ESTIMABLE else f"{estimate} ({low}, {high})"


def _scale(section: Section) -> tuple[float, int]:
    """The multiplier and the decimals. Probabilities are shown as percentages."""
    return (100, max(1, section.decimals - 2)) if section.means.family == "binomial" else (1, section.decimals)


def fraction_text(events: int, total: int) -> str:
    """n/N (%). The percentage reads as 0 or 100 only if it is so."""
    if not total:
        return f"{events}/{total}"
    share = _number(events / total, 100, 1)
    if 0 < events < total:
        share = {"0.0": "<0.1", "100": ">99.9"}.get(share, share)
    return f"{events}/{total} ({share})"


def _by_row(columns: dict[str, list[Any]]) -> list[dict[str, str]]:
    return [dict(zip(columns, map(str, row), strict=True)) for row in zip(*columns.values(), strict=True)]


def observed_cells(section: Section, in_sites: bool) -> list[dict[str, str]]:
    """What was counted in each group. With `in_sites`, the table's `subjects` and `seen` count sites."""
    means = section.means
    analysis, table = details(means), means.table
    by_subject = analysis.trial is not None and not in_sites
    events, n = [round(count) for count in analysis.events], table["n"].tolist()
    columns = (
        {"Subjects": table["subjects"].tolist()} if by_subject and analysis.trial and analysis.trial.subgroups else {}
    )
    if means.family == "binomial":
        name = "Observed, n/N (%)"
        if analysis.trial and analysis.assigned is not None and analysis.trial.scenarios == ("no_event",):
            name, n = "With missing as no event, n/N (%)", [round(count) for count in analysis.assigned]
        columns[name] = [fraction_text(*counts) for counts in zip(events, n, strict=True)]
        return _by_row(columns)
    columns |= {"Subjects observed": table["seen"].tolist()} if by_subject else {"Observations": n}
    columns["Events"] = events
    if analysis.exposure is not None:
        name = f"Exposure ({wording.labelled(means, analysis.exposure_name or '')})"
        decimals = exposure_decimals(analysis.exposure)
        columns[name] = [fixed(exposure, decimals) for exposure in analysis.exposure]
    scale = _scale(section)
    columns[f"Observed {wording.quantity(means)}"] = [_number(mean, *scale) for mean in table["observed"]]
    return _by_row(columns)


def mean_cells(section: Section) -> list[dict[str, str]]:
    """Each group's estimate with its interval."""
    means = section.means
    name, scale = f"{wording.mean_name(means)} ({wording.interval_name(means)})", _scale(section)
    return [{name: _with_limits(row, *scale)} for row in means.table.to_dict("records")]


def _p_name(result: Contrasts) -> str:
    """The label of a p-value's row, with its sides, adjustment and margin."""
    name = "p-value" if result.alternative == "two-sided" else "One-sided p-value"
    if wording.is_adjusted(result):
        name += f", {contrast_wording.ADJUSTMENT_NAMES[result.adjust]}"
    if result.margin is not None:
        name += f", margin {contrast_wording.null_text(result.measure, result.margin, result.means.family)}"
    return name


def contrast_cells(section: Section, contrast: LabelledContrast, in_column: bool, alone: bool) -> list[dict[str, str]]:
    """Each comparison's estimate and p-value.

    With `in_column`, the column's heading names the first level. Unless it is `alone` in its block, the p-value's
    label repeats the comparison's.
    """
    result, means = contrast.result, contrast.result.means
    difference = result.measure == "difference"
    scale = _scale(section) if difference else (1, min(contrast.decimals, 4))
    unit = ", percentage points" * (difference and means.family == "binomial")
    qualifier = f" [{contrast.qualifier}]" if contrast.qualifier else ""
    cells = []
    for row in result.table.astype(object).to_dict("records"):
        if result.weights is not None:
            name = contrast_wording.weighted_name(result)
        else:
            level = "" if in_column else f" {label_text(row[result.factor])}"
            name = f"{contrast_wording.measure_name(result)}{level} vs {label_text(row['reference'])}"
        p_name = _p_name(result) + ("" if alone else f": {name[0].lower()}{name[1:]}{qualifier}")
        cells.append({
            f"{name}{unit} ({wording.interval_name(result)}){qualifier}": _with_limits(row, *scale),
            p_name: p_text(row["p_value"]) or NOT_ESTIMABLE,
        })  # fmt: skip
    return cells


def tipping_cell(point: LabelledTippingPoint) -> dict[str, str]:
    """The shift that changes the conclusion."""
    result = point.result
    text = (
        NOT_ESTIMABLE if result.significant is None else "none" if math.isnan(result.delta) else fixed(result.delta, 2)
    )
    change = {True: "loses", False: "gains", None: "changes"}[result.significant]
    name = f"Shift at which the {result.measure.replace('_', ' ')} vs {result.reference} {change} significance"
    return {name + (f" [{point.qualifier}]" if point.qualifier else ""): text}
