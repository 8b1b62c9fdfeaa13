"""Gauss-Hermite quadrature rules for the standard normal, and their products over several effects."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from pylme4gm.arrays import Array


@cache
def gauss_hermite(nodes: int) -> tuple[Array, Array]:
    """The nodes z, and the logs of weights that sum to one, each then divided by exp(-z^2 / 2).

    The division takes the normal density out of the rule, so that adapted nodes can have their own.
    """
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return z, np.log(weights / weights.sum()) + z * z / 2


def _grid(nodes: int, dimensions: int) -> tuple[Array, Array]:
    """The (dimensions, m) coordinates and (m,) log weights of the product rule, with m = nodes^dimensions."""
    z, log_weights = gauss_hermite(nodes)
    index = np.indices((nodes,) * dimensions).reshape(dimensions, nodes**dimensions)
    return z[index], log_weights[index].sum(axis=0)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A product rule of m nodes: every inner node for the first outer one, then for the second, and so on."""

    z: Array
    """(1 + d, m) a row of ones, then the inner and the outer coordinates."""
    products: Array
    """(m, (1 + d)^2) the pairwise products of the rows of `z`."""
    inner_weights: Array
    outer_weights: Array
    """Both are logs, as `gauss_hermite` gives them."""


@lru_cache(maxsize=64)
def product_rule(inner_nodes: int, inner: int, outer_nodes: int, outer: int) -> Rule:
    """The rule with `inner_nodes` for each of `inner` effects, and `outer_nodes` for each of `outer` effects."""
    (inner_z, inner_weights), (outer_z, outer_weights) = _grid(inner_nodes, inner), _grid(outer_nodes, outer)
    m = len(inner_weights) * len(outer_weights)
    z = np.vstack([np.ones(m), np.tile(inner_z, len(outer_weights)), np.repeat(outer_z, len(inner_weights), axis=1)])
    products = (z[:, None] * z).reshape(-1, m).T
    return Rule(z=z, products=products, inner_weights=inner_weights, outer_weights=outer_weights)
