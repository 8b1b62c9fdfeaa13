"""The posterior of a block's random effects, as weights on the quadrature nodes.

The weights give the scores by Fisher's identity and the observed information by Louis's (docs/methods.md, "Fitting").
Both start from the complete-data score, which is the gradient of the log density in psi with u taken as known.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.families import Family, size_kernel
from pylme4gm.likelihood.design.nesting import Block
from pylme4gm.likelihood.quadrature.adaptive_nodes import AdaptedNodes
from pylme4gm.likelihood.quadrature.gauss_hermite import Rule

# A group is sharp if it has this much information in eta. Rounding in its log density would swamp Louis's identity.
_SHARP = 1e5


def may_be_sharp(block: Block) -> bool:
    """Whether some group's counts are so large that it could be sharp at some value of the parameters."""
    return bool(block.by_group(block.y + block.trials).max() > _SHARP / 10)


@dataclass(frozen=True, kw_only=True)
class ParameterLayout:
    """The order of the P parameters in psi: p coefficients, the t cells of Lambda, and alpha."""

    p: int
    inner: int
    outer: int
    """How many of the d effects are inner and outer."""
    rows: Array
    columns: Array
    """(t,) each cell's row and column in the (d, d) Lambda of all terms, which has the inner effects first."""

    @cached_property
    def diagonal(self) -> Array:
        """(d,) the position in psi of each diagonal cell."""
        cells = np.flatnonzero(self.rows == self.columns)
        return self.p + cells[np.argsort(self.rows[cells])]


@dataclass(frozen=True, kw_only=True)
class Piece:
    """A block small enough that its rows at every node stay in the processor's cache."""

    block: Block
    rows: slice
    groups: slice
    """Both within the larger block that it was cut from."""
    layout: ParameterLayout

    @cached_property
    def may_be_sharp(self) -> bool:
        return may_be_sharp(self.block)

    @cached_property
    def group_sums(self) -> sparse.csc_array:
        """(k, n) the matrix that sums rows by group."""
        return self.block.group_sum_matrix(np.ones((1, len(self.block.y))))

    @cached_property
    def score_sums(self) -> sparse.csc_array:
        """(P k, n) the matrix that sums rows by group, times each parameter's column of X or Z. Alpha's rows are 0."""
        matrix = self.block.group_sum_matrix(np.vstack([self.block.X, self.block.Z[self.layout.rows]]))
        shape = (matrix.shape[0] + len(self.block.unit), matrix.shape[1])
        return sparse.csc_array((matrix.data, matrix.indices, matrix.indptr), shape=shape)


def _log_sum_and_shares(log_terms: Array) -> tuple[Array, Array]:
    """The log of the sum of exp(log_terms) over the last axis, and each term's share. Overwrites `log_terms`."""
    # The largest term is at the middle node or near it, and finding it exactly would take longer than the rest.
    largest = log_terms[..., log_terms.shape[-1] // 2].copy()
    log_terms -= largest[..., None]
    if not log_terms.max() < 500:
        excess = log_terms.max(axis=-1)
        log_terms -= excess[..., None]
        largest += excess
    shares = np.exp(log_terms, out=log_terms)
    total = shares @ np.ones(shares.shape[-1])
    shares /= total[..., None]
    return largest + np.log(total), shares


class Posterior:
    """The quadrature of n rows in k groups and s units, at m nodes. Density terms that have no eta are left out."""

    def __init__(
        self, piece: Piece, family: Family, alpha: float, adapted: AdaptedNodes, rule: Rule, curvatures: bool
    ) -> None:
        """`curvatures` keeps the rows' second derivatives, which the information needs."""
        self.piece, self.block, self.layout = piece, piece.block, piece.layout
        self.family, self.alpha, self.adapted_nodes, self.rule = family, alpha, adapted, rule
        self.u = adapted.u.transpose(0, 2, 1) @ rule.z
        """(d, k, m) the effects at the nodes."""
        self.loglik, self.weights, self.outer_weights = self._integrate(self._log_densities(curvatures))
        """The (s,) log-likelihoods, and (k, m) and (s, outer nodes) posterior weights whose rows sum to one."""

    def _log_densities(self, curvatures: bool) -> Array:
        """(k, m) each group's log density, less `_centre_density`. Keeps the rows' (n, m) derivatives too."""
        block, y, sharp = self.block, self.block.y[:, None], self.piece.may_be_sharp
        eta = self.adapted_nodes.eta.T @ self.rule.z
        if self.alpha > 0:
            kernel = size_kernel(y, eta, self.alpha, curvatures or sharp)
            density, self._row_scores, self._alpha_scores, self._curvatures = kernel
        else:
            density, self._row_scores, *self._curvatures = self.family.kernel(y, block.trials[:, None], eta, 0)
        self._centre_density = self._refine_sharp_groups(density) if sharp else np.zeros(len(block.unit))
        return self.piece.group_sums @ density

    def _refine_sharp_groups(self, density: Array) -> Array:
        """(k,) each sharp group's log density at the centre of its nodes, and 0 for other groups.

        In the (n, m) `density`, those groups' rows are overwritten with their change from the centre. That comes from
        integrating the score by the corrected trapezoid rule, which subtracts no large numbers.
        """
        block = self.block
        at_centre, score, curvature = self.family.kernel(block.y, block.trials, self.adapted_nodes.eta[0], self.alpha)
        eta_scale = np.maximum.reduceat(np.abs(self.adapted_nodes.eta[1:]).sum(axis=0), block.group_starts)
        sharp = (block.by_group(curvature) > _SHARP) & (eta_scale < 0.01)
        rows = np.flatnonzero(sharp[block.group])
        h = self.adapted_nodes.eta[1:, rows].T @ self.rule.z[1:]
        curvature_change = self._curvatures[0][rows] - curvature[rows, None]
        density[rows] = h / 2 * (self._row_scores[rows] + score[rows, None]) + h * h / 12 * curvature_change
        return block.by_group(at_centre) * sharp

    def _integrate(self, log_joint: Array) -> tuple[Array, Array, Array]:
        """The units' log-likelihoods and the two sets of weights, from the (k, m) log densities, which it overwrites.

        Given a node of the outer effects, a unit's groups are independent, so the inner effects are summed out first.
        """
        block, rule, inner = self.block, self.rule, self.layout.inner
        log_scales, inner_nodes, k = self.adapted_nodes.log_scales, len(rule.inner_weights), len(log_joint)
        for effect in self.u[:inner]:
            log_joint -= effect * effect / 2
        log_joint = log_joint.reshape(k, -1, inner_nodes)
        log_joint += rule.inner_weights
        group_logliks, self._given_outer = _log_sum_and_shares(log_joint)
        constant = block.by_unit(log_scales[:inner].sum(axis=0) + self._centre_density)
        if not self.layout.outer:
            return group_logliks[:, 0] + constant, self._given_outer[:, 0], np.ones((k, 1))
        outer_u = self.u[inner:, block.unit_starts, ::inner_nodes]
        outer_log_joint = block.by_unit(group_logliks, axis=0) - (outer_u * outer_u).sum(axis=0) / 2
        loglik, outer_weights = _log_sum_and_shares(outer_log_joint + rule.outer_weights)
        weights = (self._given_outer * outer_weights[block.unit, :, None]).reshape(k, -1)
        return loglik + constant + log_scales[inner:, block.unit_starts].sum(axis=0), weights, outer_weights

    @cached_property
    def _complete_scores(self) -> tuple[Array, Array]:
        """The (P, k, m) complete-data scores, and the (d, 1 + d, k) posterior mean of the score in b times (1, z)."""
        layout = self.layout
        scores = (self.piece.score_sums @ self._row_scores).reshape(-1, *self.weights.shape)
        b_score_moments = (scores[layout.diagonal] * self.weights) @ self.rule.z.T
        for cell, column in enumerate(layout.columns):
            scores[layout.p + cell] *= self.u[column]
        if self.alpha > 0:
            scores[-1] = self.piece.group_sums @ self._alpha_scores
        return scores, b_score_moments.transpose(0, 2, 1)

    @cached_property
    def mean_scores(self) -> Array:
        """(P, k) the complete-data scores' posterior means. By Fisher's identity they add up to a unit's score."""
        return np.einsum("pkm,km->pk", self._complete_scores[0], self.weights)

    def gradient_moments(self, Lambda: Array) -> Array:
        """(d, 1 + d, k) the posterior mean of the log joint density's gradient in u, times (1, z)."""
        prior = ((self.u * self.weights) @ self.rule.z.T).transpose(0, 2, 1)
        prior[self.layout.inner :] *= self.block.prior_share if self.layout.outer else 1
        return np.einsum("rc,rek->cek", Lambda, self._complete_scores[1]) - prior

    def predictor(self, fixed: Array, A: Array, group: Array) -> Array:
        """(rows, m) eta at the nodes, for any rows of these groups, given their fixed parts and (d, rows) Z Lambda."""
        coefficients = np.einsum("dan,dn->na", self.adapted_nodes.u.take(group, axis=2), A)
        coefficients[:, 0] += fixed
        return coefficients @ self.rule.z

    def deviations(self, values: Array, group: Array | slice = slice(None)) -> tuple[Array, Array | None]:
        """Two parts of (..., items, m) values, centred and weighted so that products sum to posterior covariances.

        `group` gives each item's group. The first part, (..., items, m), varies within a group given the outer effects.
        The second, (..., items, outer nodes), varies with the outer effects, and is None if there are none. It is to be
        summed over a unit before it is multiplied.
        """
        weights = self.weights[group]
        if not self.layout.outer:
            within = values - np.einsum("...km,km->...k", values, weights)[..., None]
            within *= np.sqrt(weights)
            return within, None
        given_outer, outer = self._given_outer[group], self.outer_weights[self.block.unit[group]]
        by_outer_node = values.reshape(*values.shape[:-1], *given_outer.shape[1:])
        means = np.einsum("...koi,koi->...ko", by_outer_node, given_outer)
        within = (by_outer_node - means[..., None]).reshape(values.shape)
        within *= np.sqrt(weights)
        return within, (means - np.einsum("...ko,ko->...k", means, outer)[..., None]) * np.sqrt(outer)

    @cached_property
    def centred_scores(self) -> list[Array]:
        """The complete-data scores' `deviations`: (P, k, m) and, with outer effects, (P, s, outer nodes)."""
        within, between = self.deviations(self._complete_scores[0])
        return [within] if between is None else [within, self.block.by_unit(between, axis=1)]

    def _complete_information(self) -> tuple[Array, Array, Array]:
        """The posterior mean of each row's complete-data information, in three blocks.

        With phi for the cells and alpha, they are eta by eta (n,), phi by eta (t + 1, n) and phi by phi
        (t + 1, t + 1, n).
        """
        block, layout, rule = self.block, self.layout, self.rule
        weights, width = self.weights.take(block.group, axis=0), len(rule.z)
        # Eta's derivative in each cell of Lambda, as a linear function of (1, z).
        eta_by_cell = block.Z[layout.rows, None] * self.adapted_nodes.u[layout.columns].take(block.group, axis=2)
        curvature_moments = (rule.products.T @ (weights * self._curvatures[0]).T).reshape(width, width, -1)
        cell_moments = np.einsum("tan,abn->tbn", eta_by_cell, curvature_moments)
        t = len(eta_by_cell)
        phi_eta, phi_phi = np.zeros((t + 1, len(weights))), np.zeros((t + 1, t + 1, len(weights)))
        phi_eta[:t], phi_phi[:t, :t] = cell_moments[:, 0], np.einsum("tbn,sbn->tsn", cell_moments, eta_by_cell)
        if self.alpha > 0:
            alpha_moments = rule.z @ (weights * self._curvatures[1]).T
            phi_eta[t], phi_phi[t, t] = alpha_moments[0], np.einsum("nm,nm->n", weights, self._curvatures[2])
            phi_phi[t, :t] = phi_phi[:t, t] = np.einsum("tan,an->tn", eta_by_cell, alpha_moments)
        return curvature_moments[0, 0], phi_eta, phi_phi

    def information(self) -> Array:
        """(P, P) by Louis's identity: the expected complete-data information, less the covariance of its score."""
        X, p = self.block.X, self.layout.p
        eta_eta, phi_eta, phi_phi = self._complete_information()
        total = np.empty((p + len(phi_phi),) * 2)
        total[:p, :p], total[p:, :p], total[p:, p:] = (X * eta_eta) @ X.T, phi_eta @ X.T, phi_phi.sum(axis=2)
        total[:p, p:] = total[p:, :p].T
        for deviations in self.centred_scores:
            flat = deviations.reshape(len(deviations), -1)
            total -= flat @ flat.T
        return total

    def unit_information(self) -> Array:
        """(s, P, P) each unit's share of `information`."""
        block, X, p = self.block, self.block.X, self.layout.p
        eta_eta, phi_eta, phi_phi = self._complete_information()
        complete = np.empty((p + len(phi_phi), p + len(phi_phi), len(block.unit)))
        gamma_gamma = block.group_sum_matrix(X) @ (X * eta_eta).T
        complete[:p, :p] = gamma_gamma.reshape(p, len(block.unit), p).transpose(0, 2, 1)
        complete[p:, :p], complete[p:, p:] = block.by_group(phi_eta[:, None] * X), block.by_group(phi_phi)
        complete[:p, p:] = complete[p:, :p].transpose(1, 0, 2)
        within, *between = (part.transpose(1, 0, 2) @ part.transpose(1, 2, 0) for part in self.centred_scores)
        return block.by_unit(complete.transpose(2, 0, 1) - within, axis=0) - sum(between)

    def outer_derivatives(self) -> tuple[Array, Array]:
        """The gradient (s, outer) and precision (s, outer, outer) of each unit's log posterior in the outer z.

        The rule must have one outer node, at which they are taken. The inner effects are integrated out.
        """
        block, inner = self.block, self.layout.inner
        eta_by_z, u_by_z = self.adapted_nodes.eta[1 + inner :], self.adapted_nodes.u[:, 1 + inner :]
        prior_share = np.ones_like(self.adapted_nodes.log_scales)
        prior_share[inner:] = block.prior_share
        scores = np.array([self.piece.group_sums @ (slope[:, None] * self._row_scores) for slope in eta_by_z])
        scores -= np.einsum("dok,dkm->okm", u_by_z * prior_share[:, None], self.u)
        curvature = np.einsum("nm,nm->n", self.weights.take(block.group, axis=0), self._curvatures[0])
        within = self.deviations(scores)[0]
        precision = block.by_group(eta_by_z[:, None] * eta_by_z * curvature) - np.einsum("akm,bkm->abk", within, within)
        precision += np.einsum("dak,dbk->abk", u_by_z * prior_share[:, None], u_by_z)
        return block.by_unit(np.einsum("okm,km->ok", scores, self.weights)).T, block.by_unit(precision).T
