"""Which rows under the header are data: not empty, and no repeated header, total or note."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.data.columns import label_text
from pylme4gm.errors import listing
from pylme4gm.files.source.read_request import ReadRequest
from pylme4gm.files.typed_cells.cell_column import Cells, characters
from pylme4gm.files.typed_cells.decimal_mark import looks_numeric, possible_values
from pylme4gm.notices import add_warning

_TOTAL = r"(?i)^((grand |sub[- ]?)?totals?|sum|summe|gesamt):?$"
# These are taken for a total only at the start of a row.
_SUMMARY = (
    r"(?i)^(((grand |sub[- ]?)?totals?|sum)\b.{0,40}|.{1,40} (sub)?total:?"
    r"|(mean|average|median|overall|summe|gesamt):?)$"
)
_SUMMARY_WORDS = (b"total", b"sum", b"mean", b"average", b"median", b"overall", b"gesamt")
_NOTE = (
    r"(?i)^(notes?\b|source\b|footnote|abbreviations?\b|legend\b|n\.b\."
    r"|[*†‡§#]+( |$)|[\[(]\w[\])]|[^:]{1,30}:( |$))"
)
_SAMPLE = 200
_LONGEST_SUM = 20_000  # rows


class _Body:
    """The rows under the header. `count` is each row's filled cells, and `used` the rows that have any."""

    def __init__(self, names: Sequence[str], columns: Sequence[Cells], missing: frozenset[str]) -> None:
        self.names, self.columns = names, columns
        self.count: Array = np.asarray(sum(column.filled.astype(np.int32) for column in columns))
        self.used = np.flatnonzero(self.count)
        sample = self.used[:: len(self.used) // _SAMPLE + 1]
        self._numeric: dict[int, bool] = {}
        self._sample, self._missing = sample, missing
        self.width = sum(map(bool, names))

    def is_numeric(self, position: int) -> bool:
        """Whether the column is numbers, but for a few cells that may be totals or notes."""
        if position not in self._numeric:
            cells = [cell for cell in self.columns[position].at(self._sample) if cell not in self._missing]
            others = [
                cell
                for cell in cells
                if not looks_numeric(cell) and not re.match(_SUMMARY, cell) and not re.match(_NOTE, cell)
            ]
            numbers = sum(map(looks_numeric, cells))
            self._numeric[position] = numbers >= max(1, 2 * len(others))
        return self._numeric[position]

    def row(self, k: int) -> list[Any]:
        return [column.at(np.array([k]))[0] for column in self.columns]

    def first_filled(self, k: int) -> tuple[int, Any]:
        return next((position, cell) for position, cell in enumerate(self.row(k)) if cell != "")

    def repeated_headers(self) -> list[int]:
        position = next(position for position, name in enumerate(self.names) if name)
        column, wanted = self.columns[position], self.names[position]
        if wanted.encode() not in characters(column.texts):
            return []
        rows = np.flatnonzero(column.by_row(column.texts.to_numpy(zero_copy_only=False) == wanted))
        for cells, name in zip(self.columns, self.names, strict=True):
            rows = rows[np.array([label_text(cell) == name for cell in cells.at(rows)], bool)]
        return rows.tolist()

    def _adds_up(self, k: int, totals: Array) -> bool:
        """Whether some number in the row is the sum of those since the last total, or of all above."""
        above = self.used[(self.used < k) & ~np.isin(self.used, totals)]
        since = above[above > totals[totals < k].max(initial=-1)]
        for rows in (since, above):
            for column in self.columns if 1 < len(rows) <= _LONGEST_SUM else ():
                stated = possible_values(column.at(np.array([k]))[0]) - {0}
                parts = [values for cell in column.at(rows) if (values := possible_values(cell))] if stated else []
                sums = [sum(map(pick, parts)) for pick in (min, max)] if sum(part != {0} for part in parts) > 1 else []
                if any(math.isclose(value, total, rel_tol=1e-3) for value in stated for total in sums):
                    return True
        return False

    def _totals_in(self, position: int) -> tuple[list[int], list[int]]:
        """The totals, and the doubtful rows, that a word in this column shows.

        In a column of numbers the word is enough. Among labels "Total" could be data, so the row must also be the
        last, leave a full column empty, or add up.
        """
        column = self.columns[position]
        rows = column.rows_matching(_SUMMARY)
        if not len(rows):
            return [], []
        leading = ~np.any(
            [cells.filled[rows] for cells in self.columns[:position]] or [np.zeros(len(rows), bool)], axis=0
        )
        plain = np.isin(rows, column.rows_matching(_TOTAL))
        if self.is_numeric(position):
            return rows[leading | plain].tolist(), []
        rows = rows[leading]
        if not len(rows) or len(rows) > max(_SAMPLE, len(self.used) / 4):
            return [], []
        others = np.setdiff1d(self.used, rows)
        gaps = (
            any(cells.filled[others].all() and not cells.filled[rows].any() for cells in self.columns)
            and len(others) > 1
        )
        last = len(rows) == 1 and rows[0] == self.used[-1] and self.width > 2 and plain[leading][0]
        named = np.array(["total" in text.casefold() or re.match(_TOTAL, text) is not None for text in column.at(rows)])
        if last or (named.any() and (gaps or all(self._adds_up(k, rows) for k in rows[named][:3]))):
            return rows.tolist(), []
        return [], rows[plain[leading]].tolist()

    def totals(self) -> tuple[list[int], list[int]]:
        """The rows that are totals, and the doubtful ones, which start as totals do but show nothing else of one."""
        totals, doubtful = [], []
        for position, column in enumerate(self.columns):
            text = characters(column.texts).lower() if column.has_letters else b""
            if any(word in text for word in _SUMMARY_WORDS):
                sure, unsure = self._totals_in(position)
                totals += sure
                doubtful += unsure
        return totals, doubtful

    def _is_note(self, k: int, after_gap: bool) -> bool:
        """Whether row k reads as a footnote. After an empty row, less is needed."""
        cells = [(position, cell) for position, cell in enumerate(self.row(k)) if cell != ""]
        words = [(position, cell) for position, cell in cells if not looks_numeric(cell) and cell not in self._missing]
        first = cells[0][1]
        if not words or len(cells) > (3 if after_gap else 2):
            return False
        if (
            isinstance(first, str)
            and re.match(_NOTE, first)
            and (len(cells) < self.width or self.is_numeric(cells[0][0]))
        ):
            return True
        if len(cells) == 1:
            return self.width > 2 and " " in first
        # A phrase where there are otherwise numbers, beside nothing that makes the row a subject's.
        misplaced = any(" " in cell and self.is_numeric(position) for position, cell in words)
        starts_oddly = words[0] == cells[0] and self.is_numeric(cells[0][0]) and any(" " in cell for _, cell in words)
        return len(cells) < self.width and (starts_oddly or (after_gap and (misplaced or len(words) == len(cells))))

    def notes(self, skipped: set[int]) -> list[int]:
        """The rows that are footnotes: marked ones anywhere, and a run of them at the end."""
        note_rows = []
        for position, column in enumerate(self.columns[:2]):
            if column.has_letters and self.is_numeric(position):
                rows = column.rows_matching(_NOTE)
                note_rows += [k for k in rows[self.count[rows] <= 2][:_SAMPLE].tolist() if self._is_note(k, False)]
        gaps = np.flatnonzero(self.count[: self.used[-1]] == 0)
        # An empty row sets the notes apart only if it comes after nearly all the table.
        gap = (
            gaps[-1] if len(gaps) and (self.count[gaps[-1] :] <= 3).all() and self.count[: gaps[-1]].any() else math.inf
        )
        for k in self.used[::-1][:_SAMPLE].tolist():
            if k not in skipped and k not in note_rows and not self._is_note(k, k > gap and self.used[-1] - gap < 12):
                break
            note_rows.append(k)
        return note_rows


def data_rows(names: Sequence[str], columns: Sequence[Cells], lines: Array, request: ReadRequest) -> Array:
    """Marks the rows that are data, and warns of the others."""
    body = _Body(names, columns, request.missing_texts())
    kept = body.count > 0
    if not kept.any():
        return kept
    totals, doubtful = body.totals()
    skipped = {*body.repeated_headers(), *totals}
    skipped |= set(body.notes(skipped))
    for rows, text in (
        (sorted(skipped), "skipped as a note, total or repeated header: line {}."),
        (doubtful, "line {} may be a total, but was kept as data. If it is one, remove it."),
    ):
        if rows:
            shown = [f"{lines[k]} ({label_text(body.first_filled(k)[1])})" for k in rows[:3]]
            add_warning(f"{request.name}: " + text.format(listing([*shown, *rows[3:]], 3)))
    kept[list(skipped)] = False
    return kept
