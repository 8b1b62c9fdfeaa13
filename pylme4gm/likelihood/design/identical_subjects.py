"""Finding subjects with the same covariates and responses, whose likelihood need be computed only once."""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.nesting import Block

# With fewer rows, or a larger share of distinct subjects, the search costs more than it saves.
FEWEST_ROWS = 20_000
_MOST_DISTINCT = 0.5


def first_identical(block: Block) -> Array | None:
    """(k,) for each group, the first that has the same rows in the same order. None if that would save little."""
    if len(block.y) < FEWEST_ROWS:
        return None
    columns, starts = [block.y, block.trials, block.offset, *block.X, *block.Z], block.group_starts
    position = np.arange(len(block.y)) - starts[block.group]
    # A group's hash is a random linear combination of all its values.
    rng = np.random.default_rng(0)
    row_hashes = sum(weight * column for weight, column in zip(rng.uniform(1, 2, len(columns)), columns, strict=True))
    hashes = block.by_group(row_hashes * rng.uniform(1, 2, position.max() + 1)[position])
    _, first, hash_codes = np.unique(hashes, return_index=True, return_inverse=True)
    if len(first) > _MOST_DISTINCT * len(hashes):
        return None
    # Equal hashes only suggest a match. A group that differs from its candidate in any value stands for itself.
    itself, sizes = np.arange(len(hashes)), np.diff(starts, append=len(position))
    candidate = np.where(sizes[first[hash_codes]] == sizes, first[hash_codes], itself)
    candidate_rows = starts[candidate][block.group] + position
    differs = np.logical_or.reduce([column[candidate_rows] != column for column in columns])
    return np.where(np.logical_or.reduceat(differs, starts), itself, candidate)
