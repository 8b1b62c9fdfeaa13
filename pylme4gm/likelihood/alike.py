"""Subjects with the same covariates and responses have the same likelihood, which can be computed once."""

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.nesting import Block

# With fewer rows, or more distinct subjects, the search costs more than it saves.
FEWEST_ROWS = 20_000
_MOST_DISTINCT = 0.5


def first_alike(block: Block) -> Array | None:
    """(k,) for each group, the first one that has the same rows in the same order. None if that would save little."""
    if len(block.y) < FEWEST_ROWS:
        return None
    columns, starts = [block.y, block.trials, block.offset, *block.X, *block.Z], block.group_starts
    place = np.arange(len(block.y)) - starts[block.group]
    rng = np.random.default_rng(0)
    mixed = sum(weight * column for weight, column in zip(rng.uniform(1, 2, len(columns)), columns, strict=True))
    keys = block.by_group(mixed * rng.uniform(1, 2, place.max() + 1)[place])
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > _MOST_DISTINCT * len(keys):
        return None
    # Equal keys only suggest a match. A group that differs from its suggestion in any cell stands for itself.
    own, sizes = np.arange(len(keys)), np.diff(starts, append=len(place))
    alike = np.where(sizes[first[which]] == sizes, first[which], own)
    twins = starts[alike][block.group] + place
    differs = np.logical_or.reduce([column[twins] != column for column in columns])
    return np.where(np.logical_or.reduceat(differs, starts), own, alike)
