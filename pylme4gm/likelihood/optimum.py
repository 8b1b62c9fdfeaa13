"""The warm start: the optimum of the numpy likelihood, and the number of nodes that it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pylme4gm import limits
from pylme4gm.families import Array
from pylme4gm.likelihood.glm import PlainFit
from pylme4gm.likelihood.newton import Search, Slopes, Summit, gradient_at, louis_slopes, positive_part
from pylme4gm.likelihood.quadrature import Likelihood, Point

LADDER = (5, 7, 9, 13, 19, 27, 37, 51, 71, 100, 141, 201, 301)
_FEWEST_EXACT_NODES = 9
_SUBJECT_TOLERANCE = 1e-5  # on any subject's log-likelihood, between one rung and the next
# Half of the promised 0.01 standard errors; the other half is lme4's stopping rule.
_NODE_SHIFT = 0.005
# The last step is taken too, so the error left is about the square of these.
_ROUGH, _FINE = 0.05, 1e-3
_SHORT_STEP = 0.02
_LINK_SCALE = {"logit": 1.0, "log": 1.0, "probit": 0.6, "cloglog": 0.6}


@dataclass(frozen=True)
class Start:
    beta: Array
    sigma: float
    size: float
    nagq: int
    modes: Array
    scale: Array
    """A square root of the covariance of (sigma, beta)."""
    exact_nodes: int | None
    node_shift: float
    """How far more nodes would move the estimates, in standard errors."""


def exact_nodes(point: Point) -> int:
    """The first rung at which every subject's likelihood has stopped changing."""
    if point.sigma == 0:
        return LADDER[0]
    for fewer, nodes in zip(LADDER, LADDER[1:], strict=False):
        if nodes >= max(_FEWEST_EXACT_NODES, _rough_nodes(point)):
            change = point.evaluate(nodes).logliks - point.evaluate(fewer).logliks
            if np.abs(change).max() < _SUBJECT_TOLERANCE:
                return nodes
    return LADDER[-1]


def _rough_nodes(point: Point) -> int:
    spread = point.sigma / _LINK_SCALE[point.family.link.name]
    return LADDER[min(1 + int(1.3 * spread), 8)]


def _first_point(likelihood: Likelihood, plain: PlainFit, size: float | None) -> Point:
    family = likelihood.family
    scale = _LINK_SCALE[family.link.name]
    alpha = 1 / size if size is not None else 0.1
    sigma = 0.7 * scale if family.is_binomial else 0.3
    return likelihood.at(np.concatenate([scale * plain.gamma, [sigma, alpha]]))


def _scale(search: Search, psi: Array, slopes: Slopes) -> Array:
    p = search.likelihood.p
    order = [p, *range(p)]
    # The ridge keeps steps finite where the likelihood is flat, as under separation.
    covariance = np.linalg.inv(positive_part(slopes.information[np.ix_(order, order)]) + 0.1 * np.eye(p + 1))
    to_sigma = 1 / (2 * np.sqrt(max(psi[-2] ** 2, np.sqrt(covariance[0, 0]))))
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    return np.vstack([to_sigma * root[0], search.likelihood.model.basis @ root[1:]])


def _fewest_nodes(search: Search, point: Point, slopes: Slopes, exact: int) -> tuple[int, float]:
    """The first rung from which no later one moves the optimum, and how far the last rung moves it."""
    reference = search.step(point, slopes)[0]
    information = positive_part(slopes.information)

    def shift(nodes: int) -> float:
        change = search.step(point, Slopes(gradient_at(point, nodes), slopes.information))[0] - reference
        return float(np.sqrt(abs(change @ information @ change)))

    rungs = [nodes for nodes in LADDER if nodes <= min(exact, limits.NODES)]
    chosen = rungs.pop()
    worst = shift(chosen)
    while rungs and worst < _NODE_SHIFT and shift(rungs[-1]) < _NODE_SHIFT:
        chosen = rungs.pop()
    return chosen, worst


def _best_on_ridge(search: Search, climb: Callable[[Point], Summit], first: Point) -> Summit:
    """Sigma and size both explain extra variance, and the ridge between them can peak at each end."""
    found = climb(first)
    psi = found.point.psi
    extra = psi[-2] ** 2 + np.log1p(psi[-1])
    if not search.free[-1] or extra < 10 * search.floor:
        return found
    summits = [found]
    for end, is_here in (
        ([extra, 0], psi[-1] < 2 * search.floor),
        ([0, np.expm1(min(extra, 5))], psi[-2] ** 2 < 2 * search.floor),
    ):
        if not is_here:
            gamma = psi[:-2] + (psi[-2] ** 2 - end[0]) / 2 * search.likelihood.constant_gamma
            summits.append(climb(search.move(found.point, np.append(gamma, end))))
    return max(summits, key=lambda summit: summit.loglik)


def find_start(likelihood: Likelihood, plain: PlainFit, size: float | None, nagq: int | None) -> Start:
    """Maximise the likelihood that lme4 will use. A size or nagq of None is to be chosen."""
    search = Search(likelihood, free_sigma=True, free_size=size is None)
    point = _first_point(likelihood, plain, size)
    exact, node_shift = None, 0.0
    if likelihood.model.one_trial_each:
        # The exact likelihood is flat in sigma, so it has no optimum to start from.
        nagq, length = nagq or 1, np.inf
    else:
        rough = partial(search.climb, nodes=_rough_nodes, tolerance=_ROUGH)
        # Repeated counts tell sigma from size; without them the ridge is nearly flat.
        few_repeats = len(likelihood.model.y) < 1.5 * len(point.modes)
        point = (_best_on_ridge(search, rough, point) if few_repeats else rough(point)).point
        nodes = exact = exact_nodes(point)
        point, slopes, _, _ = search.climb(point, lambda _: nodes, _FINE)
        if nagq is None:
            nagq, node_shift = _fewest_nodes(search, point, slopes, exact)
        step, length = search.step(point, Slopes(gradient_at(point, nagq), slopes.information))
    if length > _SHORT_STEP or nagq < LADDER[0]:
        rule = nagq
        coarse = partial(search.climb, nodes=lambda _: rule, tolerance=_FINE, differenced=True)
        point, slopes, step, _ = _best_on_ridge(search, coarse, point)
        exact = None
    psi = search.settle(point, step)
    found_size = size if size is not None else 1 / psi[-1] if psi[-1] > 0 else np.inf
    beta = likelihood.model.basis @ psi[:-2]
    return Start(
        beta,
        float(psi[-2]),
        float(found_size),
        nagq,
        psi[-2] * point.modes,
        _scale(search, psi, slopes),
        exact,
        node_shift,
    )


@dataclass(frozen=True)
class Distances:
    """From a fit to two optima, in standard errors along the worst direction."""

    own: float
    """The optimum of the rule that the fit used: has it converged?"""
    own_but_size: float
    """The same, with the size left where it is."""
    exact: float
    """The optimum of the exact likelihood: was that rule good enough?"""


def distances(point: Point, nodes: int, nagq: int, free_size: bool) -> Distances:
    search = Search(point.likelihood, not point.likelihood.model.one_trial_each, free_size)
    point = search.inside(point)
    slopes = louis_slopes(point, nodes)
    exact = search.step(point, slopes)[1]
    slopes = Slopes(gradient_at(point, nagq), slopes.information)
    own = search.step(point, slopes)[1]
    if own > _SHORT_STEP and nagq < LADDER[0]:
        slopes = search.differenced_slopes(point, nagq)
        own = search.step(point, slopes)[1]
    search.free[-1] = False
    return Distances(own, search.step(point, slopes)[1] if free_size else own, exact)
