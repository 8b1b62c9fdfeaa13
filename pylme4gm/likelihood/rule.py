"""Gauss-Hermite rules for the standard normal, and their products."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from pylme4gm.families import Array


@cache
def gauss_hermite(nodes: int) -> tuple[Array, Array]:
    """Nodes z, and the logs of weights that sum to one, each divided by exp(-z^2 / 2)."""
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return z, np.log(weights / weights.sum()) + z * z / 2


def _product(nodes: int, dimensions: int) -> tuple[Array, Array]:
    z, log_weights = gauss_hermite(nodes)
    index = np.indices((nodes,) * dimensions).reshape(dimensions, nodes**dimensions)
    return z[index], log_weights[index].sum(axis=0)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """m nodes: every inner node for the first outer one, then for the second, and so on."""

    z: Array
    """(1 + d, m) a row of ones, then the inner and the outer coordinates."""
    products: Array
    """(m, (1 + d)^2) of the rows of `z`."""
    inner_weights: Array
    outer_weights: Array
    """Both as logs, as `gauss_hermite` gives them."""


@lru_cache(maxsize=64)
def product_rule(inner_nodes: int, inner: int, outer_nodes: int, outer: int) -> Rule:
    (low, inner_weights), (high, outer_weights) = _product(inner_nodes, inner), _product(outer_nodes, outer)
    count = len(inner_weights) * len(outer_weights)
    z = np.vstack([np.ones(count), np.tile(low, len(outer_weights)), np.repeat(high, len(inner_weights), axis=1)])
    products = (z[:, None] * z).reshape(-1, count).T
    return Rule(z=z, products=products, inner_weights=inner_weights, outer_weights=outer_weights)
