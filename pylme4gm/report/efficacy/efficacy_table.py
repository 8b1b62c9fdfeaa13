"""Results laid out as an efficacy table: arms across, and a block of rows for each visit. All of it is plain text."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from pylme4gm.data.adam import companion_order
from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError
from pylme4gm.means.results import GroupMeans
from pylme4gm.report.efficacy import cell_text, footnotes
from pylme4gm.report.efficacy.footnotes import Footnote
from pylme4gm.report.efficacy.result_labels import LabelledTippingPoint, Result, Section, sections_of, tipping_points_of
from pylme4gm.report.efficacy.subject_counts import headcount
from pylme4gm.report.text import contrast_wording, wording
from pylme4gm.report.text.plain_tables import label_cells
from pylme4gm.report.text.wording import details, label

_MOST_COLUMNS = 8  # more levels than this go down the page

Column = str | None
"""An arm, or None for the column of weighted contrasts, which belong to no one arm."""
Rows = dict[str, dict[Column, str]]
"""The cells of a block, by their row's label and their column."""


@dataclass
class Block:
    """Rows under a heading, such as a visit. `section` heads the first block of an analysis."""

    section: str
    heading: str
    rows: list[list[str]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class EfficacyTable:
    """The finished text of a report's table and footnotes, for any file type."""

    stub: str
    """What the columns are levels of."""
    columns: list[tuple[str, int | None]]
    """Each arm, with its N. A last column of weighted contrasts has none."""
    blocks: list[Block]
    outcomes: list[str]
    notes: list[Footnote]
    remarks: list[Footnote]
    warnings: list[Footnote]

    @property
    def headings(self) -> list[list[str]]:
        """The lines of each column's heading."""
        return [[name] if size is None else [name, f"(N = {size})"] for name, size in self.columns]


def _levels(means: GroupMeans, name: str) -> list[str]:
    """The labels of a `by` column, in the order of its numeric companion if it has one."""
    present = list(dict.fromkeys(map(label_text, means.table[name])))
    data = details(means).data
    order = companion_order(data, name) if name in data.columns and name not in details(means).periods else None
    return [text for text in order if text in present] if order and set(present) <= set(order) else present


def _arm_column(section: Section) -> str | None:
    """The `by` column whose levels go across the page, if any does."""
    means = section.means
    named = [means.standardize, *(contrast.result.factor for contrast in section.contrasts), *means.by]
    arm = next(filter(None, named), None)
    return arm if arm and (len(_levels(means, arm)) <= _MOST_COLUMNS or details(means).trial) else None


def _heading(means: GroupMeans, names: list[str], values: Sequence[str]) -> str:
    """A block's heading. A label such as "Week 8" stands alone; a bare number follows its variable's name."""
    if len(names) == 1 and any(character.isalpha() for character in values[0]) and len(values[0]) > 2:
        return values[0]
    return ", ".join(f"{label(means, name)} {value}" for name, value in zip(names, values, strict=True))


def _row_arms(table: pd.DataFrame, arm: str | None) -> list[Column]:
    """The column in which each row of a result's table goes."""
    return [labels[0] for labels in label_cells(table, [arm])] if arm else [""] * len(table)


def _put(rows: Rows, column: Column, texts: dict[str, str]) -> None:
    for name, text in texts.items():
        rows.setdefault(name, {})[column] = text


def _block(heading: str, rows: Rows, columns: list[Column]) -> Block:
    return Block("", heading, [[name, *(row.get(column, "") for column in columns)] for name, row in rows.items()])


def _observed(section: Section, arm: str | None) -> list[tuple[list[str], dict[str, str]]]:
    """Each group's labels, with its counts."""
    means = section.means
    counts = cell_text.observed_cells(section, in_sites=headcount(means, arm).sites is not None)
    return list(zip(label_cells(means.table, means.by), counts, strict=True))


def _blocks(section: Section, arm: str | None, columns: list[Column], with_counts: bool) -> list[Block]:
    """A block for each combination of the other `by` columns, and then for the comparisons between their levels."""
    means = section.means
    others = [name for name in means.by if name != arm]
    groups: dict[tuple[str, ...], Rows] = {}
    for key, column, (_, counts), estimate in zip(
        label_cells(means.table, others),
        _row_arms(means.table, arm),
        _observed(section, arm),
        cell_text.mean_cells(section),
        strict=True,
    ):
        _put(groups.setdefault(tuple(key), {}), column, (counts if with_counts else {}) | estimate)
    between: dict[str, Rows] = {}
    for contrast in section.contrasts:
        result = contrast.result
        of_arms, within = result.factor == arm, [name for name in others if name != result.factor]
        pairs = label_cells(result.table, ["reference"] if of_arms else [result.factor, "reference"])
        rivals = sum(other.result.factor == result.factor for other in section.contrasts)
        for key, column, texts in zip(
            label_cells(result.table, within),
            _row_arms(result.table, arm),
            cell_text.contrast_cells(
                section, contrast, of_arms, alone=rivals == 1 and len(set(map(tuple, pairs))) == 1
            ),
            strict=True,
        ):
            if of_arms:
                _put(groups[tuple(key)], column if result.weights is None else None, texts)
            else:
                parts = [f"Between levels of {label(means, result.factor)}", _heading(means, within, key)]
                _put(between.setdefault(", ".join(filter(None, parts)), {}), column, texts)
    orders = [_levels(means, name) for name in others]
    keys = sorted(groups, key=lambda key: [order.index(value) for order, value in zip(orders, key, strict=True)])
    headed = [*((_heading(means, others, key), groups[key]) for key in keys), *between.items()]
    return [_block(heading, rows, columns) for heading, rows in headed]


def _interaction_blocks(section: Section, columns: list[Column]) -> list[Block]:
    """The tests of interaction on each measure. They belong to no arm, so they stand in the rows' labels."""
    by_measure = {
        lines[0]: lines[1:]
        for contrast in section.contrasts
        if (lines := contrast_wording.interaction_tests(contrast.result))
    }
    return [_block(heading, {line: {} for line in lines}, columns) for heading, lines in by_measure.items()]


def _tipping_blocks(
    points: list[LabelledTippingPoint], arm: str | None, columns: list[Column], means: GroupMeans
) -> list[Block]:
    """A block of tipping points for each visit."""
    visits: dict[str, Rows] = {}
    for point in points:
        result = point.result
        if result.arm != arm or result.active not in columns:
            raise DataError(
                f"The tipping point is for {result.active!r} of {result.arm!r}, which is no arm of the other results. "
                "Give it with the trial means of those arms."
            )
        heading = "" if result.at is None else _heading(means, [str(result.visit)], [result.at])
        _put(visits.setdefault(heading, {}), result.active, cell_text.tipping_cell(point))
    # A block with no heading would read as part of the one above it.
    blocks = [_block(heading, visits[heading], columns) for heading in sorted(visits, key=bool)]
    for block in blocks[:1]:
        block.section = "Sensitivity analysis: tipping point"
    return blocks


def _analysis_blocks(sections: list[Section], arm: str | None, columns: list[Column]) -> list[Block]:
    """The blocks of every analysis. A later one repeats N and the counts only where they are not the primary's."""
    primary, arms = sections[0].means, [column for column in columns if column is not None]
    sizes, primary_counts, blocks = headcount(primary, arm).by_level, _observed(sections[0], arm), []
    for section in sections:
        means = section.means
        if arm is not None and (arm not in means.by or not set(_levels(means, arm)) <= set(arms)):
            raise DataError(f"Not all of the results are for the same levels of {arm!r}. Give each its own report.")
        counted_above = (
            means is not primary
            and wording.outcome(means) == wording.outcome(primary)
            and _observed(section, arm) == primary_counts
        )
        section_blocks = _blocks(section, arm, columns, with_counts=not counted_above)
        section_blocks += _interaction_blocks(section, columns)
        if (section_sizes := headcount(means, arm).by_level) != sizes:
            row: dict[Column, str] = {level: str(section_sizes.get(level, 0)) for level in arms}
            section_blocks.insert(0, _block("", {"N in this analysis": row}, columns))
        section_blocks[0].section = section.title if len(sections) > 1 else ""
        blocks += section_blocks
    return blocks


def efficacy_table(results: Sequence[Result], population: str | None) -> EfficacyTable:
    """The table of these results, whose first means give the columns."""
    sections, points = sections_of(results), tipping_points_of(results)
    primary, arm = sections[0].means, _arm_column(sections[0])
    contrasts = [contrast.result for section in sections for contrast in section.contrasts]
    weighted = any(result.weights and result.factor == arm for result in contrasts)
    columns: list[Column] = [*(_levels(primary, arm) if arm else [""]), *[None] * weighted]
    sizes = headcount(primary, arm).by_level
    blocks = _analysis_blocks(sections, arm, columns)
    blocks += _tipping_blocks(points, arm, columns, primary)
    notes = footnotes.method_notes(sections, points, arm, population)
    if any(cell_text.NOT_ESTIMABLE in cell for block in blocks for row in block.rows for cell in row[1:]):
        notes.append((cell_text.NOT_ESTIMABLE, "Not estimable."))
    return EfficacyTable(
        stub=label(primary, arm) if arm else "",
        columns=[
            ("Weighted contrast", None) if column is None else (column if arm else "All", sizes[column])
            for column in columns
        ],
        blocks=blocks,
        outcomes=list(dict.fromkeys(wording.outcome(section.means) for section in sections)),
        notes=notes,
        remarks=footnotes.remarks(sections),
        warnings=footnotes.result_warnings(sections, points),
    )
