"""The delete-one jackknife's parameter estimates: refitted, or one Newton step from the full fit.

A *cluster* is what is left out at a time: one of the likelihood's units, or several. See docs/trials.md, "The
jackknife".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.newton import NewtonSearch, positive_part
from pylme4gm.likelihood.estimation.node_count import rough_nodes
from pylme4gm.likelihood.quadrature.marginal_likelihood import Point

REFIT_ALL = 50  # up to this many clusters, each is refitted
# Among more, a cluster is refitted if its step is this long, in standard errors. Below it, a jackknife standard
# error from single steps is well within 3% of the exact one.
_INFLUENTIAL = 0.75
# Besides the refits, up to this many steps of over this many standard errors are listed in `long`.
_MOST_LONG, _LONG = 8, 0.4
_SHORT = 0.1  # steps all shorter than this need no second order
_TOLERANCE = 0.04  # on a refit's last step, in standard errors; that step is then taken too


@dataclass(frozen=True, kw_only=True)
class DeleteOneFits:
    """The P parameters with each of K clusters left out in turn."""

    centre: Array
    """(P,) the full fit, in the search's x."""
    steps: Array
    """(K, P) from there to the estimates without each cluster."""
    long: list[int]
    """The refitted clusters, and the few others whose steps are too long for an estimate to be linear along them."""
    failed: list[int]
    """The clusters whose refit did not converge. Their steps go as far as it got."""


def _bounded_steps(search: NewtonSearch, x: Array, gradient: Array, information: Array) -> Array:
    """(s, P) Newton steps from x for (s, P) gradients and (s, P, P) informations, each within the lower bounds."""
    held = ~search.free | search.at_bound(x, gradient)
    held_steps = np.zeros_like(gradient)
    for _ in range(1 + len(search.squared)):
        moving = ~held
        system = np.where(moving[:, :, None] & moving[:, None], information, np.eye(len(x)))
        right_side = np.where(moving, gradient - np.einsum("sab,sb->sa", information, held_steps), held_steps)
        steps = np.linalg.solve(system, right_side[:, :, None])[:, :, 0]
        outside = moving & (x + steps < search.lower)
        if not outside.any():
            break
        held, held_steps = held | outside, np.where(outside, search.lower - x, held_steps)
    return np.maximum(steps, search.lower - x)


def _cluster_information(point: Point, nodes: int, cluster: Array) -> Iterator[tuple[Array, Array]]:
    """Batches of clusters, each as their (s,) numbers and their (s, P, P) information in psi."""
    count, first = cluster.max() + 1, 0
    totals = None if count == len(cluster) else np.zeros((count, len(point.psi), len(point.psi)))
    for information in point.unit_information(nodes):
        clusters = cluster[first : first + len(information)]
        first += len(information)
        if totals is None:
            yield clusters, information
        else:
            np.add.at(totals, clusters, information)
    if totals is not None:
        yield np.arange(count), totals


def _squared_lengths(steps: Array, information: Array) -> Array:
    """(s,) the squared lengths of (s, P) steps, in standard errors."""
    return np.einsum("sa,sa->s", steps @ information, steps)


def _second_order(
    search: NewtonSearch, point: Point, nodes: int, information: Array, steps: Array, moving: Array, metric: Array
) -> Array:
    """(K, P) the correction to the steps because the information changes with the variances and the size.

    Without it, the step for an outlying subject overshoots in those by up to a tenth. `information` is Louis's at
    `point`, `metric` the positive definite one that gave the steps, and `moving` the positions of what may move.
    """
    x, dispersion = search.to_x(point.psi), moving[moving >= search.likelihood.p]
    quadratic = np.zeros_like(steps)  # the information's derivative along each step, times that step
    for k in dispersion:
        h = 0.1 * np.abs(steps[:, k]).max() + 1e-9
        moved = search.move(point, x + h * np.eye(len(x))[k])
        information_slope = (search.louis_derivatives(moved, nodes).information - information) / h
        along_step = steps @ information_slope
        in_coefficients = 2 * along_step - steps[:, dispersion] @ information_slope[dispersion]
        in_coefficients[:, dispersion] = 0
        quadratic += steps[:, k, None] * in_coefficients
        quadratic[:, k] += np.einsum("sa,sa->s", along_step, steps)
    correction = np.zeros_like(steps)
    correction[:, moving] = -np.linalg.solve(metric[np.ix_(moving, moving)], quadratic[:, moving].T).T / 2
    # A step that a bound cut short, or that is too long for a series, is left as it is.
    is_small = _squared_lengths(correction, metric) < 0.1 * _squared_lengths(steps, metric)
    return correction * (is_small & (x + steps > search.lower)[:, moving].all(axis=1))[:, None]


def _single_steps(
    search: NewtonSearch, point: Point, nodes: int, cluster: Array, coarse: bool
) -> tuple[Array, Array, Array]:
    """Each cluster's (K, P) step, its (K,) length in standard errors, and a (K, P, P) information to refit from.

    That information is what is left without the cluster or, among more than `REFIT_ALL`, the full fit's.
    """
    unit_scores, x = point.evaluate(nodes, information=not coarse, scores=True).scores, search.to_x(point.psi)
    full_fit = search.differenced_derivatives(point, nodes) if coarse else search.louis_derivatives(point, nodes)
    # Only a slope that pushes against a bound is real. The rest is what the fit's tolerance or its own rule left.
    bound_gradient = full_fit.gradient * search.at_bound(x, full_fit.gradient)
    moving = np.flatnonzero(search.free & (bound_gradient == 0))
    metric = full_fit.information.copy()
    metric[np.ix_(moving, moving)] = positive_part(metric[np.ix_(moving, moving)])
    metric[np.diag_indices(len(x))] = np.abs(metric.diagonal()) * (1 + 1e-9) + 1e-9
    K = cluster.max() + 1
    scores = np.column_stack([np.bincount(cluster, column, K) for column in unit_scores.T])
    steps, lengths = np.zeros((K, len(x))), np.zeros(K)
    all_refitted = len(steps) <= REFIT_ALL
    guesses = np.zeros((K, *metric.shape)) if all_refitted else np.broadcast_to(metric, (K, *metric.shape))
    louis_nodes = max(nodes, rough_nodes(point)) if coarse else nodes
    for clusters, information in _cluster_information(point, louis_nodes, cluster):
        left_out = search.derivatives_in_x(point, scores[clusters], information)
        remaining = metric - left_out.information
        steps[clusters] = _bounded_steps(search, x, bound_gradient - left_out.gradient, remaining)
        lengths[clusters] = np.sqrt(np.abs(_squared_lengths(steps[clusters], metric)))
        if all_refitted:
            guesses[clusters] = remaining
    if lengths.max() > _SHORT:
        louis = search.louis_derivatives(point, louis_nodes) if coarse else full_fit
        steps += _second_order(search, point, louis_nodes, louis.information, steps, moving, metric)
        steps = np.maximum(steps, search.lower - x)
    return steps, lengths, guesses


def delete_one_fits(
    search: NewtonSearch,
    point: Point,
    nodes: int,
    cluster: Array,
    progress: Callable[[int, int], None],
    exact_nodes: int | None,
) -> DeleteOneFits:
    """The estimates without each cluster, for the fit at `point` with `nodes` nodes.

    `cluster` gives each of the likelihood's units its cluster, from 0. `progress` is told how many refits are done, of
    how many. The information is taken with `exact_nodes`; None says that the fit's rule is too coarse to share the
    exact likelihood's.
    """
    likelihood, point = point.likelihood, search.inside(point)
    x, coarse = search.to_x(point.psi), exact_nodes is None
    steps, lengths, guesses = _single_steps(search, point, exact_nodes or nodes, cluster, coarse)
    refitted, failed = np.flatnonzero(~(lengths < _INFLUENTIAL) | (len(steps) <= REFIT_ALL)).tolist(), []
    for done, k in enumerate(refitted):
        progress(done, len(refitted))
        kept = cluster != k
        reduced = NewtonSearch(likelihood.keeping(kept), search.free[-1], ~search.free[likelihood.p : -1])
        start_x = x + steps[k] * min(1, 2 / lengths[k]) if 0 < lengths[k] < np.inf else x
        start_psi = reduced.to_psi(np.clip(start_x, reduced.lower, reduced.upper))
        start = reduced.likelihood.at(start_psi, point.modes[:, kept[likelihood.block.unit]])
        refit = reduced.maximise(start, nodes, _TOLERANCE, "differences" if coarse else "louis", guesses[k])
        steps[k] = reduced.to_x(refit.point.psi) + refit.step - x
        if not (refit.converged or reduced.step(refit.point, refit.derivatives)[1] < 2 * _TOLERANCE):
            failed.append(k)
    longest = [int(k) for k in np.argsort(-lengths)[: len(refitted) + _MOST_LONG] if lengths[k] > _LONG]
    return DeleteOneFits(centre=x, steps=steps, long=sorted({*refitted, *longest}), failed=failed)
