"""A report's results, each once and with a label that no other has.

A label is the result's kind, then the settings that tell it from the others. A new option of a result needs an entry in
`_means_settings`, `_contrast_settings` or `_tipping_settings`; results that no entry tells apart are numbered.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from pylme4gm.errors import DataError
from pylme4gm.means.results import SCENARIO_NAMES, Contrasts, GroupMeans, percent
from pylme4gm.report.efficacy.subject_counts import headcount
from pylme4gm.report.text import contrast_wording, method_wording, wording
from pylme4gm.report.text.decimals import shared_decimals
from pylme4gm.report.text.wording import details, label
from pylme4gm.rounding import significant
from pylme4gm.trial.tipping_point import TippingPoint

Result = GroupMeans | Contrasts | TippingPoint
Settings = dict[str, str]
"""Each option of a result in words; empty where it does not apply."""


@dataclass(frozen=True)
class LabelledContrast:
    result: Contrasts
    qualifier: str
    """What tells it from other contrasts of the same means, factor, measure and weights. Often empty."""
    decimals: int
    """Shared with the report's other contrasts of this quantity and measure."""


@dataclass(frozen=True)
class LabelledTippingPoint:
    result: TippingPoint
    qualifier: str


@dataclass(frozen=True, kw_only=True)
class Section:
    """One set of means, with its contrasts."""

    means: GroupMeans
    contrasts: list[LabelledContrast]
    name: str
    """What footnotes call it, such as "jump to reference"."""
    title: str
    """Its heading in the table, such as "Sensitivity analysis: jump to reference"."""
    decimals: int
    """Shared with the report's other means of this quantity."""


def means_of(result: GroupMeans | Contrasts) -> GroupMeans:
    """The means themselves, or those that a contrast compares."""
    return result.means if isinstance(result, Contrasts) else result


def _planned_text(planned: float | str | None) -> str:
    return (
        "" if planned is None else f"planned exposure {planned if isinstance(planned, str) else significant(planned)}"
    )


def _visits_text(means: GroupMeans) -> str:
    """Whether a trial's means are by visit, by period or over all rows."""
    analysis = details(means)
    if analysis.periods:
        return "averaged as " + ", ".join(period for periods in analysis.periods.values() for period in periods)
    return f"by {label(means, analysis.trial.visit)}" if analysis.trial and analysis.trial.visit else "over all rows"


def _role(means: GroupMeans, primary: GroupMeans) -> str:
    """What kind of analysis of a trial this is, beside the first."""
    trial, first = details(means).trial, details(primary).trial
    if means is primary or trial is None or first is None:
        return "Primary"
    if trial.subgroups != first.subgroups:
        return "Subgroup" if trial.subgroups else "Overall"
    is_alike = trial.assumption == first.assumption and details(means).periods != details(primary).periods
    return "Supplementary" if is_alike else "Sensitivity"


def _means_settings(means: GroupMeans) -> Settings:
    analysis = details(means)
    settings = {
        "formula": f"model {analysis.formula}",
        "family": f"{wording.family_name(means)} model",
        "approximation": analysis.fitted_by if analysis.levels else "",
        "rows": f"fitted to {analysis.rows:,} rows",
        "by": f"by {' and '.join(label(means, name) for name in means.by)}" if means.by else "overall",
        "per": "" if means.per is None else f"per {wording.exposure_text(means)}",
        "level": f"{percent(means.level)} intervals",
        "interval": f"{means.interval} intervals",
    }
    if (trial := analysis.trial) is None:
        return settings | {
            "standardize": f"standardized over {label(means, means.standardize)}" if means.standardize else "",
            "method": f"method {means.method}",
            "covariance": f"{means.covariance} covariance" if means.covariance else "",
            "covariates": "random covariates" if means.random_covariates else "fixed covariates",
        }
    return settings | {
        "reference": f"reference arm {trial.reference}" if method_wording.variance_caveat(trial.scenarios) else "",
        "by": _visits_text(means),
        "subgroups": f"by {' and '.join(label(means, name) for name in trial.subgroups)}"
        if trial.subgroups
        else "all subjects",
        "reasons": "; ".join(
            f"{reason} as {SCENARIO_NAMES[name]}" for reason, name in trial.by_reason.items() if name != "at_random"
        )
        if trial.missing == "by_reason"
        else "",
        "planned": _planned_text(trial.planned),
        "population": f"population of {headcount(means, None).total:,}",
        "cluster": f"jackknife over {label(means, trial.cluster) if trial.cluster else 'rows'}",
    }


def _contrast_settings(result: Contrasts) -> Settings:
    tested = contrast_wording.hypothesis(result.measure, result.margin, result.alternative, result.means.family)
    return {
        "test": f"test of {tested}",
        "adjust": contrast_wording.ADJUSTMENT_NAMES[result.adjust] if wording.is_adjusted(result) else "unadjusted",
        "pairs": "all pairs" if result.table["reference"].nunique() > 1 else "",
    }


def _tipping_settings(result: TippingPoint) -> Settings:
    return {
        "missing": f"from {result.assumption}",
        "test": f"test of {contrast_wording.tipping_hypothesis(result)}",
        "level": f"{percent(result.level)} intervals",
        "link": f"{wording.SCALES[result.link]} scale",
        "adjust": contrast_wording.ADJUSTMENT_NAMES.get(result.adjust, "unadjusted"),
        "planned": _planned_text(result.planned),
    }


def _varying(settings: Settings, rivals: Sequence[Settings]) -> str:
    """The settings on which the rivals do not all agree."""
    return ", ".join(text for key, text in settings.items() if text and any(rival[key] != text for rival in rivals))


def _departures(settings: Settings, all_settings: Sequence[Settings]) -> list[str]:
    """The settings that differ from the first analysis's or, where that has no such setting, from another's."""
    return [
        text
        for key, text in settings.items()
        if text
        and any(
            rival.get(key, "") not in ("", text) for rival in all_settings[: 1 if all_settings[0].get(key) else None]
        )
    ]


def _numbered(texts: Sequence[str], kinds: Sequence[Hashable]) -> list[str]:
    """The texts, with a number for those that repeat within a kind."""
    keys = list(zip(kinds, texts, strict=True))
    totals = Counter(keys)
    return [
        text if totals[key] == 1 else ", ".join(filter(None, [text, f"no. {keys[: k + 1].count(key)}"]))
        for k, (key, text) in enumerate(zip(keys, texts, strict=True))
    ]


def _kind_of_means(means: GroupMeans) -> str:
    return wording.assumption(means) if details(means).trial else wording.mean_name(means)


def _description(result: Result) -> tuple[object, ...]:
    """All that could enter a result's label."""
    if isinstance(result, GroupMeans):
        return wording.outcome(result), _kind_of_means(result), _means_settings(result)
    if isinstance(result, Contrasts):
        return result.factor, result.measure, result.weights, _contrast_settings(result)
    return result.active, result.reference, result.at, result.measure, _tipping_settings(result)


def _same(first: Result, second: Result) -> bool:
    """Whether they are one result, given twice or computed twice."""
    return first is second or (
        first.table.equals(second.table) and first.notes == second.notes and _description(first) == _description(second)
    )


def _labelled_contrasts(contrasts: list[Contrasts], in_report: list[Contrasts]) -> list[LabelledContrast]:
    """The contrasts of one set of means, each qualified by what tells it from the others of its kind."""
    kinds = [
        (result.factor, result.measure, result.weights and contrast_wording.weighted_name(result))
        for result in contrasts
    ]
    all_settings = list(map(_contrast_settings, contrasts))
    qualifiers = [
        _varying(settings, [rival for rival, rival_kind in zip(all_settings, kinds, strict=True) if rival_kind == kind])
        for settings, kind in zip(all_settings, kinds, strict=True)
    ]
    references = [tuple(result.table["reference"].unique()) for result in contrasts]
    qualifiers = _numbered(qualifiers, list(zip(kinds, references, strict=True)))
    return list(
        map(LabelledContrast, contrasts, qualifiers, [shared_decimals(result, in_report) for result in contrasts])
    )


def _grouped_by_means(results: Sequence[Result]) -> list[tuple[GroupMeans, list[Contrasts]]]:
    """The distinct means in the order given, each with its distinct contrasts."""
    groups: list[tuple[GroupMeans, list[Contrasts]]] = []
    for result in results:
        if not isinstance(result, Result):
            raise DataError(
                f"A result is a {type(result).__name__}. Give means, contrasts or a tipping point: of marginal_means() "
                "or conditional_means(), say, and not their table or that of group_means()."
            )
        if isinstance(result, TippingPoint):
            continue
        means = means_of(result)
        contrasts = next((contrasts for earlier, contrasts in groups if _same(earlier, means)), None)
        if contrasts is None:
            groups.append((means, contrasts := []))
        if isinstance(result, Contrasts) and not any(_same(earlier, result) for earlier in contrasts):
            contrasts.append(result)
    if results and not groups:
        raise DataError(
            "A tipping point is reported with its trial means, which give the table its arms. Give them too, as in "
            "write_report(path, trial_means(...), tipping_point(...))."
        )
    if not groups:
        raise DataError("A report needs a result of trial_means(), marginal_means() or another mean, or its contrast.")
    return groups


def sections_of(results: Sequence[Result]) -> list[Section]:
    """A named and titled section for each distinct set of means. The first is the primary analysis."""
    groups = _grouped_by_means(results)
    primary = groups[0][0]
    all_settings = [_means_settings(means) for means, _ in groups]
    outcomes = [wording.outcome(means) for means, _ in groups]
    names = []
    for (means, _), settings, outcome in zip(groups, all_settings, outcomes, strict=True):
        kind = _kind_of_means(means)
        name = ", ".join([kind, *(text for text in _departures(settings, all_settings) if not kind.endswith(text))])
        names.append(name if len(set(outcomes)) == 1 else f"{outcome}: {name}")
    all_contrasts = [contrast for _, contrasts in groups for contrast in contrasts]
    sections = []
    for (means, contrasts), name, outcome in zip(groups, _numbered(names, outcomes), outcomes, strict=True):
        if details(means).trial and details(primary).trial and outcome == outcomes[0]:
            title = f"{_role(means, primary)} analysis: {name}"
        else:
            title = name if len(set(outcomes)) > 1 else name[0].upper() + name[1:]
        labelled = _labelled_contrasts(contrasts, all_contrasts)
        decimals = shared_decimals(means, [other for other, _ in groups])
        sections.append(Section(means=means, contrasts=labelled, name=name, title=title, decimals=decimals))
    return sections


def tipping_points_of(results: Sequence[Result]) -> list[LabelledTippingPoint]:
    """The distinct tipping points in the order given."""
    points: list[TippingPoint] = []
    for result in results:
        if isinstance(result, TippingPoint) and not any(_same(earlier, result) for earlier in points):
            points.append(result)
    all_settings = list(map(_tipping_settings, points))
    kinds = [(point.active, point.reference, point.at, point.measure) for point in points]
    return list(
        map(
            LabelledTippingPoint,
            points,
            _numbered([_varying(settings, all_settings) for settings in all_settings], kinds),
        )
    )
