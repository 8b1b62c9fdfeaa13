"""The reference grid of least-squares means: the cells at which the model predicts, and each one's weight."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column
from pylme4gm.errors import DataError, listing
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.means.estimands.at_values import Setting, combinations, crossed_groups
from pylme4gm.means.estimands.groups import Groups, check_group_count, label_table
from pylme4gm.model.column_roles import Variable
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Change, Request, fixed_variables
from pylme4gm.model.typed_columns import fit_column
from pylme4gm.notices import add_note, add_warning

_NO_LEVEL = -1


@dataclass(frozen=True, kw_only=True)
class ReferenceGrid:
    """The M cells behind Q least-squares means."""

    cells: Request
    """M rows: the combinations of the factors, with the covariates at their means."""
    groups: Groups
    """The Q combinations of the `by` columns, the first varying slowest."""
    weights: sparse.csr_array
    """(Q, M) each row sums to one."""
    incomplete: Array
    """(Q,) whether the mean needs a cell in which a nested factor has no level."""


@dataclass(frozen=True, kw_only=True, eq=False)
class _Factor:
    """One dimension of the grid: a column, or a factor that the formula makes."""

    name: str
    codes: Array
    """(N,) each fitted row's level."""
    position: int | None = None
    """In the model frame, for a factor that the formula makes."""
    can_nest: bool = True

    @property
    def examples(self) -> Array:
        """A fitted row that has each level."""
        return np.unique(self.codes, return_index=True)[1]


def _has_levels(column: Column, variables: list[Variable]) -> bool:
    """Whether a column is a factor: labels, a number with two values, or one whose values a factor keeps apart."""
    if column.kind in ("text", "category", "logical") or len(column.levels.values) <= 2:
        return True
    factors = (variable.codes for variable in variables if column.name in variable.columns)
    return any(codes is not None and parents(codes, column.levels.codes) is not None for codes in factors)


def _factors_and_covariates(
    fit: FittedModel, by: list[Column], variables: list[Variable], is_set: Sequence[str]
) -> tuple[list[_Factor], dict[str, float]]:
    """The grid's factors, those of `by` first, and the mean of each covariate, but for those that `at` sets."""
    predictors, by_names = fit.provenance.roles.predictors, [column.name for column in by]
    in_model = [name for name in predictors if any(name in variable.columns for variable in variables)]
    # A column that is only cut into a factor is not needed, and a model from R does not hold it.
    needed = {name for variable in variables if variable.codes is None for name in variable.columns}
    others = [
        fit_column(fit, name, "The formula")
        for name in in_model
        if name not in (*by_names, *is_set) and (name in needed or name in fit.data.columns)
    ]
    factors = [
        _Factor(name=column.name, codes=column.levels.codes, can_nest=_has_levels(column, variables)) for column in by
    ]
    factors += [_Factor(name=other.name, codes=other.levels.codes) for other in others if _has_levels(other, variables)]
    varied = {factor.name for factor in factors} | set(is_set)
    covariates = {other.name: float(other.numbers.mean()) for other in others if other.name in needed - varied}
    for variable in variables:
        # A condition on a covariate, as in x + x:I(x > 0), is part of that covariate's curve.
        settled = varied | set(covariates) if variable.is_logical else varied
        if variable.codes is not None and not settled.issuperset(variable.columns):
            if shared := set(is_set) & set(variable.columns):
                raise DataError(
                    f"at= sets {listing(shared)} but not the other columns of the factor {variable.name}. Set them all."
                )
            factors.append(_Factor(name=variable.name, codes=variable.codes, position=variable.position))
    return factors, covariates


def _nested_pairs(factors: list[_Factor], by_count: int, variables: list[Variable]) -> list[tuple[_Factor, _Factor]]:
    """The (inner, outer) pairs that the data show, and then those that the formula states, as `a / b` does."""
    # A factor of one level would hold every other. A covariate in `by` would lie in any, if its values are distinct.
    candidates = [factor for factor in factors if factor.can_nest and factor.codes.max() > 0]
    # Two factors with the same groups of rows nest both ways, and the first pair wins. The inner ones are taken from
    # the last, so that a `by` column is the outer one.
    pairs = [
        (inner, outer)
        for inner in candidates[::-1]
        for outer in candidates
        if inner is not outer and parents(inner.codes, outer.codes) is not None
    ]
    # The data do not show a nested factor whose labels are used again in each outer level. The formula names it, by
    # its column or by a call such as factor(ward).
    by_name = {factor.name: factor for factor in candidates}
    by_position = {
        variable.position: by_name.get(variable.name) or by_name.get(variable.columns[0])
        for variable in variables
        if variable.name in by_name or len(variable.columns) == 1
    }
    for variable in variables:
        # A `by` column has its levels in every cell: they are not to be compared over different cells.
        if (nested := by_position.get(variable.position)) and nested not in factors[:by_count]:
            pairs += [(nested, holder) for place in variable.within if (holder := by_position.get(place))]
    return pairs


def _nesting(factors: list[_Factor], by_count: int, variables: list[Variable]) -> dict[_Factor, list[_Factor]]:
    """For each factor, those that hold it, directly or not. Every factor comes after its holders.

    Crossing a nested factor with its holder would make cells that cannot exist, such as a site in another region, and
    the model has no prediction for those. As in emmeans, it is averaged within each level of its holders.
    """
    holders: dict[_Factor, set[_Factor]] = {factor: set() for factor in factors}
    for inner, outer in _nested_pairs(factors, by_count, variables):
        if inner is not outer and inner not in holders[outer]:  # a pair that would close a circle is passed over
            for factor in factors:
                if factor is inner or inner in holders[factor]:
                    holders[factor] |= {outer} | holders[outer]
    # A factor has all its holder's holders and one more, so this order lets `_cells` add the holders first.
    ordered = sorted(factors, key=lambda factor: len(holders[factor]))
    return {inner: [outer for outer in factors if outer in holders[inner]] for inner in ordered}


def _cells(factors: list[_Factor], nesting: dict[_Factor, list[_Factor]], by_count: int, limit: int) -> pd.DataFrame:
    """A row for each cell, with each factor's level under its place in `factors`, and the cell's `weight`."""
    cells = pd.DataFrame({"weight": [1.0], "all": 0})
    for factor, holders in nesting.items():
        place, keys = factors.index(factor), ["all", *map(factors.index, holders)]
        seen = pd.DataFrame({factors.index(member): member.codes for member in (factor, *holders)})
        seen = seen.drop_duplicates().assign(all=0)
        seen["levels"] = seen.groupby(keys)[place].transform("size")
        if (count := len(cells) * len(seen) // seen.groupby(keys).ngroups) > limit:
            raise DataError(
                f"The model's factors have {count:,} combinations or more, too many for least-squares means. Use fewer."
            )
        cells = cells.merge(seen, on=keys, how="inner" if place < by_count else "left")
        cells[place] = cells[place].fillna(_NO_LEVEL).astype(np.intp)
        levels = cells.pop("levels").fillna(1)
        if place >= by_count:
            cells["weight"] /= levels
    return cells


def _groups(by: list[Column], factors: list[_Factor], cells: pd.DataFrame, n_rows: int) -> tuple[Groups, Array]:
    """The combinations of `by` that the cells have, and each cell's."""
    key = np.zeros(len(cells) + n_rows, dtype=np.intp)
    for place, column in enumerate(by):
        key = key * len(column.levels.values) + np.concatenate([cells[place], column.levels.codes])
        key = np.unique(key, return_inverse=True)[1]
    first = np.unique(key[: len(cells)], return_index=True)[1]
    check_group_count(len(first), by)
    examples = [factors[place].examples[cells[place].to_numpy()[first]] for place in range(len(by))]
    return Groups(label_table(by, examples, len(first)), key[len(cells) :]), key[: len(cells)]


def _without_effect(fit: FittedModel, by: list[Column], variables: list[Variable]) -> list[str]:
    """A warning for each `by` column that only a random term has."""
    for column in by:
        if column.name not in fit.provenance.roles.predictors:
            raise DataError(
                f"by= names {column.name!r}, which is not among the model's terms, so it has no least-squares mean."
            )
    return [
        f"by= names {column.name!r}, which is in no fixed term, so all its levels have the same least-squares mean. "
        "Add it to the formula."
        for column in by
        if not any(column.name in variable.columns for variable in variables)
    ]


def _notes(averaged: list[_Factor], nesting: dict[_Factor, list[_Factor]], covariates: dict[str, float]) -> list[str]:
    """What was averaged over, and where the covariates were set."""
    names = [
        factor.name + (f" (within {listing(outer.name for outer in nesting[factor])})" if nesting[factor] else "")
        for factor in averaged
        if factor.codes.max() > 0
    ]
    settings = [f"{name} = {mean:.4g}" for name, mean in covariates.items()]
    return [
        *([f"The levels of {', '.join(names)} are weighted equally."] if names else []),
        *([f"Covariates are at their means: {', '.join(settings)}."] if settings else []),
    ]


def reference_grid(fit: FittedModel, by: list[Column], is_set: Sequence[str] = ()) -> ReferenceGrid:
    """The grid of emmeans, with a factor that the formula makes taken as a column. Its settings are noted."""
    variables = fixed_variables(fit)
    add_warning(*_without_effect(fit, by, variables))
    for name in is_set:
        if not any(name in variable.columns for variable in variables):
            add_warning(f"at= has no effect on least-squares means through {name!r}, which is in no fixed term.")
    factors, covariates = _factors_and_covariates(fit, by, variables, is_set)
    for column in by:
        check_group_count(len(column.levels.values), by)
    nesting = _nesting(factors, len(by), variables)
    cells = _cells(factors, nesting, len(by), limits.CELLS // 10 // max(len(fit.model.names), 10))
    groups, group = _groups(by, factors, cells, len(fit.data))

    count, levels = len(cells), cells[list(range(len(factors)))].to_numpy(dtype=np.intp)
    sources = {factor: factor.examples[levels[:, place]] for place, factor in enumerate(factors)}
    changes = {factor.name: Change(rows) for factor, rows in sources.items() if factor.position is None}
    changes |= {name: Change(np.full(count, -1), np.full(count, mean)) for name, mean in covariates.items()}
    made = {factor.position: rows for factor, rows in sources.items() if factor.position is not None}
    weight = cells["weight"].to_numpy()
    in_terms = {name for variable in variables if not variable.in_offset for name in (variable.name, *variable.columns)}
    averaged = [factor for factor in factors[len(by) :] if factor.name in in_terms]
    add_note(*_notes(averaged, nesting, {name: mean for name, mean in covariates.items() if name in in_terms}))
    return ReferenceGrid(
        cells=Request(np.zeros(count, dtype=np.intp), changes, made),
        groups=groups,
        weights=sparse.csr_array((weight / np.bincount(group, weight)[group], (group, np.arange(count)))),
        incomplete=np.bincount(group, (levels == _NO_LEVEL).any(axis=1)) > 0,
    )


def grid_at(fit: FittedModel, grid: ReferenceGrid, settings: Sequence[Setting], by: Sequence[str]) -> ReferenceGrid:
    """The grid of the other columns, repeated for each combination of the values that `at` gives."""
    cells, weights = grid.cells, grid.weights.tocoo()
    chosen = combinations(settings, len(cells.base), 10 * max(len(fit.model.names), 10))
    groups, position = crossed_groups(grid.groups, settings, by, chosen)
    copy, cell = np.indices((len(position), len(cells.base))).reshape(2, -1)
    changes = {name: change.take(cell) for name, change in cells.changes.items()}
    for setting, values in zip(settings, chosen, strict=True):
        changes[setting.name] = setting.change.take(values[copy])
    columns = np.arange(len(position))[:, None] * len(cells.base) + weights.col
    shares = np.tile(weights.data * len(groups) / position.size, len(position))
    incomplete = np.zeros(len(groups), dtype=bool)
    incomplete[position] = grid.incomplete
    return ReferenceGrid(
        cells=Request(cells.base[cell], changes, {place: rows[cell] for place, rows in cells.variables.items()}),
        groups=groups,
        weights=sparse.csr_array((shares, (position[:, weights.row].ravel(), columns.ravel()))),
        incomplete=incomplete,
    )
