"""The choice of the number of Gauss-Hermite nodes, as for nagq="auto" (docs/methods.md, "Fitting").

Counts are tried in rising order, until more nodes would change neither the likelihood nor its maximum.
"""

import numpy as np

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.newton import Derivatives, NewtonSearch, positive_part
from pylme4gm.likelihood.quadrature.marginal_likelihood import Point

NODE_COUNTS = (5, 7, 9, 13, 19, 27, 37, 51, 71, 100, 141, 201, 301)
# A random-effect SD under each link that is about as large as an SD of 1 under the logit.
LINK_SCALE = {"logit": 1.0, "log": 1.0, "probit": 0.6, "cloglog": 0.6}
_FEWEST_EXACT_NODES = 9
_SUBJECT_TOLERANCE = 1e-5  # on any subject's log-likelihood, between one count and the next
# How far more nodes may move the estimates: half of the promised 0.01 standard errors.
# The other half is left for lme4's stopping rule.
NODE_SHIFT = 0.005
_LOGLIK_TOLERANCE = 0.02  # on the whole log-likelihood, between one count and the next


def rough_nodes(point: Point) -> int:
    """A node count that is enough for Louis's identity to guide the search. It grows with the inner effects' SD."""
    likelihood = point.likelihood
    inner_factor = point.factor[: likelihood.layout.inner]
    logit_sd = float(np.linalg.norm(inner_factor)) / LINK_SCALE[point.family.link.name]
    if likelihood.d == 1:
        return NODE_COUNTS[min(1 + int(1.3 * logit_sd), 8)]
    return NODE_COUNTS[min(int(0.9 * logit_sd), 7 - likelihood.d)] if likelihood.d else 1


def optimum_shift(search: NewtonSearch, point: Point, derivatives: Derivatives, gradient: Array) -> float:
    """How far the maximum would move, in standard errors, with `gradient` in place of that in `derivatives`."""
    change = search.step(point, Derivatives(gradient, derivatives.information))[0] - search.step(point, derivatives)[0]
    return float(np.sqrt(abs(change @ positive_part(derivatives.information) @ change)))


def exact_nodes(point: Point, least: int = _FEWEST_EXACT_NODES) -> int:
    """The first count from `least` at which every subject's likelihood has stopped changing, for one random effect."""
    if not point.cells.any():
        return NODE_COUNTS[0]
    for fewer, nodes in zip(NODE_COUNTS, NODE_COUNTS[1:], strict=False):
        if nodes >= max(least, rough_nodes(point)):
            change = point.evaluate(nodes).logliks - point.evaluate(fewer).logliks
            if np.abs(change).max() < _SUBJECT_TOLERANCE:
                return nodes
    return NODE_COUNTS[-1]


def fewest_nodes(search: NewtonSearch, point: Point, derivatives: Derivatives, exact: int) -> tuple[int, float]:
    """The fewest nodes that leave the maximum where `exact` nodes put it, as does every count between.

    For one random effect. Also returns how far the largest count that lme4 allows moves the maximum, in standard
    errors.
    """

    def shift_with(nodes: int) -> float:
        return optimum_shift(search, point, derivatives, search.gradient(point, nodes))

    counts = [nodes for nodes in NODE_COUNTS if nodes <= min(exact, limits.NODES)]
    chosen = counts.pop()
    remaining_shift = 0.0 if chosen == exact else shift_with(chosen)
    while counts and remaining_shift < NODE_SHIFT and shift_with(counts[-1]) < NODE_SHIFT:
        chosen = counts.pop()
    return chosen, remaining_shift


def settled_nodes(
    search: NewtonSearch, point: Point, information: Array, least: int, slack: float = 1
) -> tuple[int, float]:
    """The first node count from `least` that leaves the maximum and the likelihood where the count before put them.

    For several random effects, where nodes cost too much to try more than are needed. Also returns how far that count
    moved the maximum, in standard errors. `slack` multiplies both tolerances.
    """
    d, rows = point.likelihood.d, len(point.likelihood.block.y)
    counts = [nodes for nodes in NODE_COUNTS if d < 2 or nodes <= limits.NODES_BY_COLUMNS[d]]
    for fewer, nodes in zip(counts, counts[1:], strict=False):
        if nodes >= least or nodes == counts[-1]:
            derivatives = Derivatives(search.gradient(point, nodes), information)
            moved = optimum_shift(search, point, derivatives, search.gradient(point, fewer))
            loglik_change = abs(point.evaluate(nodes).loglik - point.evaluate(fewer).loglik)
            if moved < 2 * NODE_SHIFT * slack and loglik_change < slack * max(_LOGLIK_TOLERANCE, 1e-5 * rows):
                break
    return nodes, moved
