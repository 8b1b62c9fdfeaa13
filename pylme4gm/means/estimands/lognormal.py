"""The paper's variance of a sum of lognormal variables (its section 2.2), in time linear in the rows.

The covariance of groups q and r is the double sum of a_i a_j (exp(g_i . g_j) - 1) over their rows,
where g_i has only p + 1 elements. Term k of the exponential's series is an inner product of the
groups' k-th moments of g, so a few moments replace the double sum.
"""

import math
from functools import cache

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.quadrature.posterior_moments import summing_matrix

_TOLERANCE = 1e-9  # on the series' remainder, relative to each variance
_CHUNK = 2**19
_MOST_MOMENTS = 30_000_000
_LARGEST_LOG_VARIANCE = 200.0


def _series_order(a: Array, g: Array, group: Array, count: int) -> int | None:
    """The fewest terms that are enough, by Cauchy-Schwarz on the ones left out."""
    norm = np.sqrt(np.einsum("ij,ij->i", g, g))
    first = np.sum((summing_matrix(group, a, count) @ g) ** 2, axis=1)  # no more than the variance
    largest = float(norm.max(initial=0)) ** 2
    power = a * norm
    for order in range(1, 40):
        power = power * norm / math.sqrt(order + 1)
        ratio = largest / (order + 2)  # each later term is at most this share of the one before
        if ratio < 1 and (np.bincount(group, power, count) ** 2 <= _TOLERANCE * (1 - ratio) * first).all():
            return order
    return None


@cache
def _next_degree(variables: int, degree: int) -> tuple[Array, Array, Array]:
    """For each monomial of this degree: the one of the degree below, the variable it gains, and that one's power."""
    last, powers = _next_degree(variables, degree - 1)[1:] if degree > 1 else (np.zeros(1, dtype=np.intp), np.zeros(1))
    parent, variable = np.nonzero(last[:, None] <= np.arange(variables))
    return parent, variable, np.where(last[parent] == variable, powers[parent] + 1, 1)


def _monomials(g: Array, degree: int) -> Array:
    """Rows whose inner product, for columns i and j of g, is the sum over k <= degree of (g_i . g_j)^k / (k + 1)!."""
    layers = [np.ones((1, g.shape[1]))]
    for k in range(1, degree + 1):
        parent, variable, powers = _next_degree(len(g), k)
        layers.append(layers[-1][parent] * g[variable] / np.sqrt(powers * (k + 1) / k)[:, None])
    return np.vstack(layers)


def _by_series(a: Array, g: Array, group: Array, count: int, order: int, width: int) -> Array:
    """(Q, Q) the double sum, from `order` terms of the series. `width` is the number of monomials."""
    moments = np.zeros((count, width, g.shape[1]))
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group, minlength=count))[:-1])
    for q, group_rows in enumerate(members):
        for rows in np.array_split(group_rows, len(group_rows) * width // _CHUNK + 1):
            moments[q] += _monomials(g[rows].T.copy(), order - 1) @ (a[rows, None] * g[rows])
    flat = moments.reshape(count, -1)
    return flat @ flat.T


def _by_blocks(a: Array, g: Array, group: Array, count: int) -> Array:
    """(Q, Q) the double sum itself, a block of rows at a time."""
    total = np.zeros((count, count))
    summing = summing_matrix(group, a, count)
    for rows in np.array_split(np.arange(len(a)), min(len(a), len(a) ** 2 // _CHUNK + 1)):
        total += summing_matrix(group[rows], a[rows], count) @ (summing @ np.expm1(g @ g[rows].T)).T
    return total


def lognormal_covariance(means: Array, gradients: Array, covariance: Array, group: Array, count: int) -> Array:
    """The (Q, Q) covariance of the groups' sums of the (M,) `means`.

    Their logs have the (M, P) `gradients` in parameters with the (P, P) `covariance`.
    """
    scale = np.sqrt(np.diag(covariance))
    free = scale > 0
    values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(scale[free], scale[free]))
    g = gradients[:, free] @ (scale[free, None] * vectors * np.sqrt(np.maximum(values, 0)))
    variance = np.einsum("ij,ij->i", g, g)
    # Under separation a row's log has a huge variance, and so its group has no finite one.
    is_unbounded = variance > _LARGEST_LOG_VARIANCE
    g[is_unbounded], variance[is_unbounded] = 0, 0
    a = means * np.exp(variance / 2)
    order = _series_order(a, g, group, count)
    rank = g.shape[1]
    width = math.comb(rank + order - 1, rank) if order else math.inf
    if order and width < len(a) and count * width * rank < _MOST_MOMENTS:
        result = _by_series(a, g, group, count, order, int(width))
    else:
        # Few rows, or rows so uncertain that the series is slow. Repeated rows are merged first.
        distinct, which = np.unique(np.column_stack([group, g]), axis=0, return_inverse=True)
        result = _by_blocks(np.bincount(which.ravel(), a), distinct[:, 1:], distinct[:, 0].astype(np.intp), count)
    has_no_variance = np.bincount(group, is_unbounded & (means > 0), count) > 0
    result[has_no_variance], result[:, has_no_variance] = np.nan, np.nan
    return result
