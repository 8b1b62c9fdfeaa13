"""The estimates with each independent unit left out in turn: refitted, or one Newton step from the fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.ladder import rough_nodes
from pylme4gm.likelihood.newton import Search, positive_part
from pylme4gm.likelihood.quadrature import Point

REFIT_ALL = 50  # up to this many units, each is refitted
# Among more, a unit is refitted if its step is this long, in standard errors. Below it, a jackknife standard
# error from single steps is well within 3% of the exact one.
_INFLUENTIAL = 0.75
_LONG, _MOST_LONG = 0.4, 8
_SHORT = 0.1  # steps all shorter than this need no second order
_TOLERANCE = 0.04  # on a refit's last step, in standard errors; that step is then taken too


@dataclass(frozen=True, kw_only=True)
class Deletions:
    """K units, P parameters."""

    centre: Array
    """(P,) the fit, in the search's x."""
    steps: Array
    """(K, P) from there to the estimates without each unit."""
    refitted: list[int]
    """The units whose steps come from a refit."""
    long: list[int]
    """Those, and the few others whose steps are too long for an estimate to be taken as linear along them."""
    failed: list[int]
    """The units whose refit did not converge. Their steps go as far as it got."""


def _bounded_steps(search: Search, x: Array, gradient: Array, information: Array) -> Array:
    """Newton steps for a stack of (s, P) gradients and (s, P, P) informations, each within the bounds."""
    size = len(x)
    held = ~search.free | search.resting(x, gradient)
    fixed = np.zeros_like(gradient)
    for _ in range(1 + len(search.squared)):
        moving = ~held
        matrix = np.where(moving[:, :, None] & moving[:, None], information, np.eye(size))
        target = np.where(moving, gradient - np.einsum("sab,sb->sa", information, fixed), fixed)
        steps = np.linalg.solve(matrix, target[:, :, None])[:, :, 0]
        outside = moving & (x + steps < search.lower)
        if not outside.any():
            break
        held, fixed = held | outside, np.where(outside, search.lower - x, fixed)
    return np.maximum(steps, search.lower - x)


def _cluster_information(point: Point, nodes: int, cluster: Array) -> Iterator[tuple[Array, Array]]:
    """Batches of clusters with their (s, P, P) information."""
    count, done = cluster.max() + 1, 0
    total = None if count == len(cluster) else np.zeros((count, len(point.psi), len(point.psi)))
    for information in point.unit_slopes(nodes):
        own = cluster[done : done + len(information)]
        done += len(information)
        if total is None:
            yield own, information
        else:
            np.add.at(total, own, information)
    if total is not None:
        yield np.arange(count), total


def _second_order(
    search: Search, point: Point, nodes: int, information: Array, steps: Array, moving: Array, total: Array
) -> Array:
    """What the steps gain because the information changes with the variances and the size.

    Without it, the step for an outlying subject overshoots in those by up to a tenth.
    """
    x, own = search.to_x(point.psi), moving[moving >= search.likelihood.p]
    change = np.zeros_like(steps)
    for k in own:
        size = 0.1 * np.abs(steps[:, k]).max() + 1e-9
        moved = search.move(point, x + size * np.eye(len(x))[k])
        slope = (search.louis_slopes(moved, nodes).information - information) / size
        along = steps @ slope
        others = 2 * along - steps[:, own] @ slope[own]
        others[:, own] = 0
        change += steps[:, k, None] * others
        change[:, k] += np.einsum("sa,sa->s", along, steps)
    gain = np.zeros_like(steps)
    gain[:, moving] = -np.linalg.solve(total[np.ix_(moving, moving)], change[:, moving].T).T / 2
    # A step that a bound cut short, or that is too long for a series, is left as it is.
    trusted = np.einsum("sa,sa->s", gain @ total, gain) < 0.1 * np.einsum("sa,sa->s", steps @ total, steps)
    return gain * (trusted & (x + steps > search.lower)[:, moving].all(axis=1))[:, None]


def _single_steps(search: Search, point: Point, nodes: int, cluster: Array, coarse: bool) -> tuple[Array, Array, Array]:
    """Each cluster's step, its length in standard errors, and the information that is left without it."""
    found, x = point.evaluate(nodes, information=not coarse, scores=True), search.to_x(point.psi)
    whole = search.differenced_slopes(point, nodes) if coarse else search.louis_slopes(point, nodes)
    # Only a slope that pushes against a bound is real. The rest is what the fit's tolerance or its own rule left.
    pressure = whole.gradient * search.resting(x, whole.gradient)
    moving = np.flatnonzero(search.free & (pressure == 0))
    total = whole.information.copy()
    total[np.ix_(moving, moving)] = positive_part(total[np.ix_(moving, moving)])
    total[np.diag_indices(len(x))] = np.abs(total.diagonal()) * (1 + 1e-9) + 1e-9
    count = cluster.max() + 1
    scores = np.column_stack([np.bincount(cluster, column, count) for column in found.scores.T])
    steps, lengths = np.zeros((count, len(x))), np.zeros(count)
    guides = np.zeros((count if count <= REFIT_ALL else 0, len(x), len(x)))
    louis_nodes = max(nodes, rough_nodes(point)) if coarse else nodes
    for own, information in _cluster_information(point, louis_nodes, cluster):
        slopes = search.in_x(point, scores[own], information)
        left = total - slopes.information
        steps[own] = _bounded_steps(search, x, pressure - slopes.gradient, left)
        lengths[own] = np.sqrt(np.abs(np.einsum("sa,sa->s", steps[own] @ total, steps[own])))
        if len(guides):
            guides[own] = left
    if lengths.max() > _SHORT:
        exact = search.louis_slopes(point, louis_nodes) if coarse else whole
        steps += _second_order(search, point, louis_nodes, exact.information, steps, moving, total)
        steps = np.maximum(steps, search.lower - x)
    return steps, lengths, guides if len(guides) else np.broadcast_to(total, (count, *total.shape))


def delete_each(
    search: Search,
    point: Point,
    nodes: int,
    cluster: Array,
    advance: Callable[[int, int], None],
    exact_nodes: int | None,
) -> Deletions:
    """`cluster` gives each of the likelihood's units its place, from 0, among those that are left out together.

    The information is taken at `exact_nodes`. None says that the rule is too coarse to share the exact likelihood's.
    """
    likelihood, point = point.likelihood, search.inside(point)
    x, coarse = search.to_x(point.psi), exact_nodes is None
    steps, lengths, guides = _single_steps(search, point, exact_nodes or nodes, cluster, coarse)
    chosen = np.flatnonzero(~(lengths < _INFLUENTIAL) | (len(steps) <= REFIT_ALL))
    failed = []
    for done, unit in enumerate(chosen):
        advance(done, len(chosen))
        kept = cluster != unit
        rest = Search(likelihood.keeping(kept), search.free[-1], ~search.free[likelihood.p : -1])
        start = x + steps[unit] * min(1, 2 / lengths[unit]) if 0 < lengths[unit] < np.inf else x
        start = rest.to_psi(np.clip(start, rest.lower, rest.upper))
        first = rest.likelihood.at(start, point.modes[:, kept[likelihood.block.unit]])
        found = rest.climb(first, nodes, _TOLERANCE, "differences" if coarse else "louis", guides[unit])
        steps[unit] = rest.to_x(found.point.psi) + found.step - x
        if not (found.reached or rest.step(found.point, found.slopes)[1] < 2 * _TOLERANCE):
            failed.append(int(unit))
    longest = [unit for unit in np.argsort(-lengths)[: len(chosen) + _MOST_LONG] if lengths[unit] > _LONG]
    return Deletions(
        centre=x,
        steps=steps,
        refitted=chosen.tolist(),
        long=sorted({*chosen.tolist(), *map(int, longest)}),
        failed=failed,
    )
