"""The optimum of the numpy likelihood, under a given number of nodes or as many as it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.glm import PlainFit
from pylme4gm.likelihood.ladder import LADDER, LINK_SCALE, exact_nodes, fewest_nodes, rough_nodes, settled_nodes
from pylme4gm.likelihood.newton import Search, Summit, positive_part
from pylme4gm.likelihood.quadrature import Likelihood, Point

# The last step is taken too, so the error left is about the square of these.
_ROUGH, FINE = 0.1, 5e-3
SHORT_STEP = 0.02
_ENOUGH_FOR_LOUIS = 19  # to guide the search, whatever sigma is
_LEVEL = 0.01  # in log-likelihood: between ends of a ridge that are this level, Newton's method can miss a peak


@dataclass(frozen=True, kw_only=True)
class Optimum:
    point: Point
    nagq: int
    information: Array
    """In the search's x, near enough to measure distances by."""
    reached: bool
    exact_nodes: int | None
    node_shift: float
    """How far more nodes would move the estimates, in standard errors."""

    @property
    def beta(self) -> Array:
        return self.point.likelihood.model.basis @ self.point.gamma

    @property
    def theta(self) -> Array:
        return self.point.likelihood.spread.to_theta(self.point.cells)

    def scale(self, step: float) -> Array:
        """A square root of the covariance of lme4's (theta, beta), as it holds over `step` standard errors."""
        likelihood, cells = self.point.likelihood, self.point.cells
        p, t, alone = likelihood.p, len(cells), likelihood.spread.alone
        order = [*range(p, p + t), *range(p)]
        # The ridge keeps steps finite where the likelihood is flat, as under separation.
        covariance = np.linalg.inv(positive_part(self.information[order][:, order]) + 0.1 * np.eye(p + t))
        to_cells = np.where(alone, 1 / (2 * np.sqrt(np.maximum(cells**2, np.sqrt(covariance.diagonal()[:t])))), 1)
        root = np.linalg.cholesky((covariance + covariance.T) / 2)
        theta = self.theta
        moves = root[:t] * to_cells[:, None]
        if t > 1:
            moves = np.array([likelihood.spread.to_theta(cells + step * each) - theta for each in moves.T]).T
            moves /= step
        else:
            moves *= likelihood.spread.bases[0][0, 0]
        return np.vstack([moves, likelihood.model.basis @ root[t:]])


def unidentified(likelihood: Likelihood) -> Array:
    """The cells of Lambda about which the data say nothing: those of groups that each have one binary trial."""
    block, layout = likelihood.block, likelihood.layout
    single = likelihood.family.is_binomial and block.by_group(block.trials).max() <= 1
    return (layout.rows < layout.inner) & single


def _first_point(likelihood: Likelihood, plain: PlainFit, size: float | None) -> Point:
    family, spread = likelihood.family, likelihood.spread
    scale = LINK_SCALE[family.link.name]
    sigma = 0.7 * scale if family.is_binomial else 0.3
    cells = sigma * spread.diagonal * np.where(spread.cells[1] > 0, 0.6, 1)
    return likelihood.at(np.concatenate([scale * plain.gamma, cells, [1 / size if size is not None else 0.1]]))


def _best_on_ridge(search: Search, climb: Callable[[Point], Summit], first: Point) -> Summit:
    """The finest intercept and the size both explain extra variance, and their ridge can have several peaks."""
    likelihood, found = search.likelihood, climb(first)
    if not search.free[-1] or likelihood.layout.inner != 1:
        return found
    x, own = search.to_x(found.point.psi), likelihood.layout.diagonal[0]
    extra = x[own] + np.log1p(x[-1])
    if extra < 10 * search.floor:
        return found

    def climb_from(variance: float) -> Summit:
        other = x.copy()
        other[[own, -1]] = variance, np.expm1(min(extra - variance, 5))
        other[: likelihood.p] += (x[own] - variance) / 2 * likelihood.constant_gamma
        return climb(search.move(found.point, other))

    ends = [variance for variance, rest in ((extra, x[-1]), (0, x[own])) if rest >= 2 * search.floor]
    summits = [found, *map(climb_from, ends)]
    apart = np.ptp([search.to_x(summit.point.psi)[own] for summit in summits]) > extra / 2
    if apart and np.ptp([summit.loglik for summit in summits]) < _LEVEL:
        summits.append(climb_from(extra / 2))
    return max(summits, key=lambda summit: summit.loglik)


def _rough_summit(search: Search, point: Point, nodes: int | Callable[[Point], int], tolerance: float) -> Summit:
    rough, block = partial(search.climb, nodes=nodes, tolerance=tolerance), search.likelihood.block
    # Repeated counts tell sigma from size; without them the ridge is nearly flat.
    return _best_on_ridge(search, rough, point) if len(block.y) < 1.5 * len(block.unit) else rough(point)


def _coarse_summit(search: Search, point: Point, nagq: int, guide: Array | None) -> Summit:
    climb = partial(search.climb, nodes=nagq, tolerance=FINE / 50, curvature="differences", guide=guide)
    return _best_on_ridge(search, climb, point) if search.likelihood.d == 1 else climb(point)


def find_optimum(likelihood: Likelihood, plain: PlainFit, size: float | None, nagq: int | None) -> Optimum:
    """A size or nagq of None is to be chosen."""
    search = Search(likelihood, free_size=size is None)
    point = _first_point(likelihood, plain, size)
    exact, node_shift = None, 0.0
    if not likelihood.d:
        found, nagq, exact = search.climb(point, 1, FINE / 50), 1, 1
    elif unidentified(likelihood).any():
        # The exact likelihood is flat in that variance, so it has no optimum to start from.
        nagq = nagq or 1
        found = _coarse_summit(search, point, nagq, None)
    elif nagq is None and likelihood.d > 1:
        found = _rough_summit(search, point, rough_nodes, 0.3)
        near = search.move(found.point, search.to_x(found.point.psi) + found.step)
        nagq, node_shift = settled_nodes(search, near, found.slopes.information, rough_nodes(near) + 1)
        found, exact = search.climb(near, nagq, FINE, guide=found.slopes.information), nagq
    elif nagq is None:
        found = _rough_summit(search, point, rough_nodes, _ROUGH)
        near = search.move(found.point, search.to_x(found.point.psi) + found.step)
        exact = exact_nodes(near)
        found = search.climb(near, exact, FINE)
        nagq, node_shift = fewest_nodes(search, found.point, found.slopes, exact)
        if nagq != exact:
            found = search.climb(found.point, nagq, SHORT_STEP, "differences", found.slopes.information)
    else:
        # Few nodes serve to get near; Louis's identity needs at least three.
        few = 3 if likelihood.d > 1 and nagq < LADDER[0] else None
        found = _rough_summit(search, point, lambda at: few or min(rough_nodes(at), 13), 0.5)
        if nagq >= min(rough_nodes(found.point), _ENOUGH_FOR_LOUIS):
            found = search.climb(found.point, nagq, FINE, guide=found.slopes.information)
        else:
            found = _coarse_summit(search, found.point, nagq, found.slopes.information)
    psi = search.settle(found.point, found.step)
    return Optimum(
        point=likelihood.at(psi, found.point.modes),
        nagq=nagq,
        information=found.slopes.information,
        reached=found.reached,
        exact_nodes=exact,
        node_shift=node_shift,
    )
