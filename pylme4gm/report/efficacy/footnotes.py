"""The efficacy table's footnotes. One that is true of only some results names them."""

from collections.abc import Sequence

from pylme4gm.report.efficacy.result_labels import LabelledContrast, LabelledTippingPoint, Section
from pylme4gm.report.efficacy.subject_counts import population_note
from pylme4gm.report.text import contrast_wording, method_wording
from pylme4gm.report.text.wording import details

Footnote = tuple[str, str]
"""A topic, and its text."""


def _attributed(topic: str, texts_by_owner: Sequence[tuple[str, Sequence[str]]]) -> list[Footnote]:
    """Each text once, with its owners beside the topic unless all have it."""
    owners_by_text: dict[str, dict[str, None]] = {}
    for owner, texts in texts_by_owner:
        for text in texts:
            owners_by_text.setdefault(text, {})[owner] = None
    all_owners = {owner for owner, _ in texts_by_owner}
    return [
        (topic if owners.keys() == all_owners else f"{topic} ({'; '.join(owners)})", text)
        for text, owners in owners_by_text.items()
    ]


def _contrast_owner(sections: Sequence[Section], section: Section, contrast: LabelledContrast) -> str:
    """The words by which a footnote names this contrast: only as many as tell it from the others."""
    parts = [section.name] if len(sections) > 1 else []
    if len(section.contrasts) > 1:
        parts += [contrast_wording.contrast_name(contrast.result), contrast.qualifier]
    return ", ".join(filter(None, parts))


def _tipping_owner(point: LabelledTippingPoint) -> str:
    """The words by which a footnote names this tipping point."""
    result = point.result
    place = "" if result.at is None else f" at {result.visit} {result.at}"
    name = f"{result.measure.replace('_', ' ')} of {result.active} vs {result.reference}{place}"
    return ", ".join(filter(None, [name, point.qualifier]))


def method_notes(
    sections: Sequence[Section], points: Sequence[LabelledTippingPoint], arm: str | None, population: str | None
) -> list[Footnote]:
    """What was estimated, in whom, and how."""
    topics = {
        "Estimand": method_wording.estimand,
        "Population": lambda means: population_note(means, arm, population),
        "Model": method_wording.model,
        "Missing data": method_wording.missing_data,
        "Intervals": method_wording.intervals,
    }
    notes = []
    for topic, sentence in topics.items():
        notes += _attributed(topic, [(section.name, [sentence(section.means)]) for section in sections])
    comparisons = [
        (_contrast_owner(sections, section, contrast), [contrast_wording.comparisons(contrast.result)])
        for section in sections
        for contrast in section.contrasts
    ]
    tipping = [(_tipping_owner(point), [contrast_wording.tipping(point.result)]) for point in points]
    return notes + _attributed("Comparisons", comparisons) + _attributed("Tipping point", tipping)


def remarks(sections: Sequence[Section]) -> list[Footnote]:
    """The results' notes that are no warnings, and that the footnote on missing data does not have."""
    by_section = []
    for section in sections:
        analysis = details(section.means)
        already_stated = [*analysis.warnings, *([analysis.trial.plan, *analysis.trial.reach] if analysis.trial else [])]
        by_section.append((section.name, [text for text in section.means.notes if text not in already_stated]))
    return _attributed("Note", by_section)


def result_warnings(sections: Sequence[Section], points: Sequence[LabelledTippingPoint]) -> list[Footnote]:
    """The warnings of the fits, means, contrasts and tipping points."""
    by_section = []
    for section in sections:
        of_contrasts = [text for contrast in section.contrasts for text in contrast.result.warnings]
        by_section.append((section.name, [*details(section.means).warnings, *of_contrasts]))
    warnings = _attributed("Warning", by_section)
    already_stated = {text for _, text in warnings} | {text for section in sections for text in section.means.notes}
    by_point = [
        (_tipping_owner(point), [text for text in point.result.warnings if text not in already_stated])
        for point in points
    ]
    return warnings + _attributed("Warning on the tipping point", by_point)
