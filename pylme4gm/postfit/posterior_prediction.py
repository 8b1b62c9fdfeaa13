"""Posterior means of single rows by quadrature, with Booth and Hobert's variance, as `conditional_means` has for sums.

A row's error variance is its posterior variance plus a' Sigma a. Here a, the posterior mean's gradient in the
parameters, is the mean of the row's own gradient plus its covariance with the complete-data score.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.covariance import Covariance
from pylme4gm.likelihood.quadrature.marginal_integral import exact_integral
from pylme4gm.likelihood.quadrature.marginal_likelihood import CompiledPoint
from pylme4gm.likelihood.quadrature.posterior import Posterior
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import exact_node_count, likelihood_of, point_at_estimates
from pylme4gm.model.model_rows import Rows
from pylme4gm.postfit.row_moments import PredictedRows, quadratic_form, spread_of_mean

_CELLS = 65_536  # rows times nodes at a time, to stay in the processor's cache


@dataclass(frozen=True)
class _Nodes:
    """The posterior of k owners, which are groups or units, each at m nodes."""

    u: Array
    """(d, k, m) the effects. For units the inner ones are 0."""
    weights: Array
    """(k, m)"""
    scores: Array
    """(P, k, m) the weights times the centred score of the owner's unit, expected given the node."""


def _group_nodes(posterior: Posterior) -> _Nodes:
    within, *between = posterior.centred_scores
    scores = within * np.sqrt(posterior.weights)
    if between:
        unit, inner_nodes = posterior.block.unit, len(posterior.rule.inner_weights)
        by_outer_node = between[0] / np.sqrt(np.maximum(posterior.outer_weights, 1e-300))
        scores += np.repeat(by_outer_node[:, unit], inner_nodes, axis=2) * posterior.weights
    return _Nodes(posterior.u, posterior.weights, scores)


def _unit_nodes(posterior: Posterior) -> _Nodes:
    u = posterior.u[:, posterior.block.unit_starts, :: len(posterior.rule.inner_weights)]
    u[: posterior.layout.inner] = 0
    return _Nodes(u, posterior.outer_weights, posterior.centred_scores[1] * np.sqrt(posterior.outer_weights))


def _owner_sums(values: Array, owner: Array, table: Array) -> Array:
    """(n, c) each row of the (n, m) `values` times its owner's matrix in the (k, m, c) `table`."""
    k, m, columns = table.shape
    by_row = sparse.bsr_array((values[:, None], owner, np.arange(len(owner) + 1)), shape=(len(owner), k * m))
    return np.asarray(by_row @ table.reshape(k * m, columns))


class _RowMoments:
    """The moments of rows whose owners are those of `nodes`."""

    def __init__(self, fit: FittedModel, nodes: _Nodes, covariance: Covariance) -> None:
        self.fit, self.nodes, self.covariance, self.likelihood = fit, nodes, covariance, likelihood_of(fit)
        p, scores = self.likelihood.p, nodes.scores.transpose(1, 2, 0).copy()
        scores[..., :p] = scores[..., :p] @ np.linalg.inv(fit.model.basis)  # from gamma to beta
        self.scores, u = scores, nodes.u.transpose(1, 0, 2)
        self.weighted_u = np.ascontiguousarray((nodes.u * nodes.weights).transpose(1, 2, 0))
        self.u_mean = np.einsum("dkm,km->kd", nodes.u, nodes.weights)
        self.u_covariance = (u - self.u_mean[:, :, None]) @ self.weighted_u
        self.u_by_parameter = u @ scores

    def _add_own_gradient(self, gradient: Array, X: Array, Z: Array, slope: Array, slope_times_u: Array) -> None:
        """Add to the (n, P) `gradient` that of a function of eta, given the means of its slope and slope times u."""
        layout = self.likelihood.layout
        gradient[:, : layout.p] += X * slope[:, None]
        gradient[:, layout.p : -1] += Z[layout.rows].T * slope_times_u[:, layout.columns]

    def of(self, wanted: PredictedRows, owner: Array, has_new_effects: bool) -> Array:
        """(4, n) as `posterior_moments` gives them."""
        rows, link, matrix = wanted.rows, self.fit.model.family.link, self.covariance.matrix
        Z = self.likelihood.whitened(rows.random, len(owner))
        A, fixed = point_at_estimates(self.fit).factor.T @ Z, rows.offset + rows.X @ self.fit.estimates.beta
        eta, weights = np.einsum("dn,dnm->nm", A, self.nodes.u.take(owner, axis=1)), self.nodes.weights.take(owner, 0)
        eta += fixed[:, None]
        eta_variance = np.einsum("an,nab,bn->n", A, self.u_covariance.take(owner, axis=0), A)
        if has_new_effects:
            new_variance, by_cell = wanted.new_variance(self.covariance.variance_parameters, self.covariance.cells)
            flat = eta.ravel(), np.repeat(new_variance, eta.shape[1])
            integral = exact_integral(link, *flat)
            means, slopes, by_variance = (part.reshape(eta.shape) for part in integral)
            variance = np.einsum("nm,nm->n", weights, spread_of_mean(link, *flat, *integral[:2]).reshape(eta.shape))
            eta_variance += new_variance
        else:
            (means, slopes, _), variance = link.mean(eta), np.zeros(len(owner))
        mean = np.einsum("nm,nm->n", weights, means)
        deviations = means - mean[:, None]
        variance += np.einsum("nm,nm,nm->n", weights, deviations, deviations)
        gradient, slope = _owner_sums(deviations, owner, self.scores), np.einsum("nm,nm->n", weights, slopes)
        self._add_own_gradient(gradient, rows.X, Z, slope, _owner_sums(slopes, owner, self.weighted_u))
        if has_new_effects:
            gradient[:, self.likelihood.p : -1] += np.einsum("nm,nm->n", weights, by_variance)[:, None] * by_cell
        u_mean = self.u_mean.take(owner, axis=0)
        eta_gradient = np.einsum("dn,ndp->np", A, self.u_by_parameter.take(owner, axis=0))
        self._add_own_gradient(eta_gradient, rows.X, Z, np.ones(len(owner)), u_mean)
        return np.array(
            [
                mean,
                variance + quadratic_form(gradient, matrix),
                fixed + np.einsum("dn,nd->n", A, u_mean),
                eta_variance + quadratic_form(eta_gradient, matrix),
            ]
        )


class _Queue:
    """Rows in the order of their owners, which is the order in which the posteriors come."""

    def __init__(self, owner: Array) -> None:
        rows = np.flatnonzero(owner >= 0)
        self._rows = rows[np.argsort(owner[rows], kind="stable")]
        self._owners, self._passed = owner[self._rows], 0

    def next(self, count: int) -> tuple[Array, Array]:
        """The rows of the next `count` owners, and each one's owner among those."""
        first, self._passed = self._passed, self._passed + count
        span = slice(*np.searchsorted(self._owners, [first, self._passed]))
        return self._rows[span], self._owners[span] - first


def posterior_owners(fit: FittedModel, levels: list[Array]) -> tuple[Array, Array]:
    """Two (M,) arrays: each row's fitted group, and the fitted unit of a new group; -1 for other rows.

    Both count in the likelihood's order. A known subject who is put in another site has neither.
    """
    likelihood, terms = likelihood_of(fit), fit.model.terms
    block, nesting = likelihood.block, likelihood.nesting
    examples = block.rows[block.group_starts]

    def owners(example_rows: Array, known: list[int], new: list[int]) -> Array:
        place = np.full(len(example_rows) + 1, -1)
        place[terms[known[0]].codes[example_rows]] = np.arange(len(example_rows))
        owner = place[levels[known[0]]]
        for k in known[1:]:
            owner[terms[k].codes[example_rows][owner] != levels[k]] = -1
        for k in new:
            owner[levels[k] >= 0] = -1
        return owner

    group = owners(examples, nesting.inner + nesting.outer, [])
    if not nesting.outer:
        return group, np.full(len(group), -1)
    return group, owners(examples[block.unit_starts], nesting.outer, nesting.inner)


def _compiled_moments(
    fit: FittedModel, point: CompiledPoint, rows: Rows, group: Array, covariance: Covariance
) -> Array:
    """(4, M) from the C kernel, which has gamma in place of beta. A row without a group is left unset."""
    basis = fit.model.basis
    to_gamma = linalg.block_diag(np.linalg.inv(basis), np.eye(2))
    fixed, matrix = rows.offset + rows.X @ fit.estimates.beta, to_gamma @ covariance.matrix @ to_gamma.T
    return point.predict(exact_node_count(fit), group, rows.X @ basis, fixed, matrix)


def posterior_moments(
    fit: FittedModel, wanted: PredictedRows, group: Array, unit: Array, covariance: Covariance
) -> Iterator[tuple[Array | slice, Array]]:
    """For some of the rows that have one of `posterior_owners` at a time: their positions, and (4, n) moments.

    These are a row's posterior mean and its error variance, then the same two for its eta. `covariance` must be in the
    likelihood's own parameters.
    """
    point = point_at_estimates(fit)
    if isinstance(point, CompiledPoint):
        known = slice(None) if group.min() >= 0 else np.flatnonzero(group >= 0)
        yield known, _compiled_moments(fit, point, wanted.rows, group, covariance)[:, known]
        return
    groups, units = _Queue(group), _Queue(unit)
    for posterior in point.posteriors(exact_node_count(fit)):
        block = posterior.block
        for (rows, owner), nodes_of in (
            (groups.next(len(block.unit)), _group_nodes),
            (units.next(len(block.unit_starts)), _unit_nodes),
        ):
            if len(rows):
                nodes = nodes_of(posterior)
                moments, step = _RowMoments(fit, nodes, covariance), max(1, _CELLS // nodes.weights.shape[1])
                for start in range(0, len(rows), step):
                    part = slice(start, start + step)
                    yield rows[part], moments.of(wanted.take(rows[part]), owner[part], nodes_of is _unit_nodes)
