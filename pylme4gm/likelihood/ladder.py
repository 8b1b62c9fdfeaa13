"""How many nodes are enough."""

import numpy as np

from pylme4gm import limits
from pylme4gm.families import Array
from pylme4gm.likelihood.newton import Search, Slopes, positive_part
from pylme4gm.likelihood.quadrature import Likelihood, Point

LADDER = (5, 7, 9, 13, 19, 27, 37, 51, 71, 100, 141, 201, 301)
LINK_SCALE = {"logit": 1.0, "log": 1.0, "probit": 0.6, "cloglog": 0.6}
_FEWEST_EXACT_NODES = 9
_SUBJECT_TOLERANCE = 1e-5  # on any subject's log-likelihood, between one rung and the next
# Half of the promised 0.01 standard errors; the other half is lme4's stopping rule.
NODE_SHIFT = 0.005
_LOGLIK_TOLERANCE = 0.02  # on the whole log-likelihood, between one rung and the next


def rungs(likelihood: Likelihood) -> list[int]:
    return [nodes for nodes in LADDER if likelihood.d < 2 or nodes <= limits.NODES_BY_COLUMNS[likelihood.d]]


def rough_nodes(point: Point) -> int:
    """Enough for Louis's identity to guide the search."""
    likelihood = point.likelihood
    inner = point.factor[: likelihood.layout.inner]
    spread = float(np.linalg.norm(inner)) / LINK_SCALE[point.family.link.name]
    if likelihood.d == 1:
        return LADDER[min(1 + int(1.3 * spread), 8)]
    return LADDER[min(int(0.9 * spread), 7 - likelihood.d)] if likelihood.d else 1


def shift(search: Search, point: Point, slopes: Slopes, gradient: Array) -> float:
    """How far the optimum moves, in standard errors, if the gradient is this one instead."""
    change = search.step(point, Slopes(gradient, slopes.information))[0] - search.step(point, slopes)[0]
    return float(np.sqrt(abs(change @ positive_part(slopes.information) @ change)))


def exact_nodes(point: Point) -> int:
    """For one column: the first rung at which every subject's likelihood has stopped changing."""
    if not point.cells.any():
        return LADDER[0]
    for fewer, nodes in zip(LADDER, LADDER[1:], strict=False):
        if nodes >= max(_FEWEST_EXACT_NODES, rough_nodes(point)):
            change = point.evaluate(nodes).logliks - point.evaluate(fewer).logliks
            if np.abs(change).max() < _SUBJECT_TOLERANCE:
                return nodes
    return LADDER[-1]


def fewest_nodes(search: Search, point: Point, slopes: Slopes, exact: int) -> tuple[int, float]:
    """The first rung from which no later one moves the optimum, and how far the last rung moves it."""

    def moved(nodes: int) -> float:
        return shift(search, point, slopes, search.gradient(point, nodes))

    usable = [nodes for nodes in LADDER if nodes <= min(exact, limits.NODES)]
    chosen = usable.pop()
    worst = 0.0 if chosen == exact else moved(chosen)
    while usable and worst < NODE_SHIFT and moved(usable[-1]) < NODE_SHIFT:
        chosen = usable.pop()
    return chosen, worst


def settled_nodes(search: Search, point: Point, information: Array, least: int, slack: float = 1) -> tuple[int, float]:
    """For several columns, where a rung costs too much to go past what is needed: the first from `least` that
    leaves the optimum and the likelihood where the one before put them, and by how much it moved the optimum."""
    usable = rungs(point.likelihood)
    for fewer, nodes in zip(usable, usable[1:], strict=False):
        if nodes >= least or nodes == usable[-1]:
            moved = shift(
                search, point, Slopes(search.gradient(point, nodes), information), search.gradient(point, fewer)
            )
            gap = abs(point.evaluate(nodes).loglik - point.evaluate(fewer).loglik)
            if moved < 2 * NODE_SHIFT * slack and gap < slack * max(
                _LOGLIK_TOLERANCE, 1e-5 * len(point.likelihood.block.y)
            ):
                break
    return nodes, moved
