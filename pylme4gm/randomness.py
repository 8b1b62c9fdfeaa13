"""The random number generator behind an `rng` argument."""

import numpy as np

from pylme4gm.errors import check_whole


def generator(rng: object) -> np.random.Generator:
    """The Generator itself, one from a whole-number seed, or for None a fresh one."""
    if isinstance(rng, np.random.Generator):
        return rng
    return np.random.default_rng(None if rng is None else check_whole("rng", rng, 0))
