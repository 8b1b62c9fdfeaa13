"""A block's quadrature: posterior weights, which give scores (Fisher), information (Louis) and moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.families import Array, Family, size_kernel
from pylme4gm.likelihood.nesting import Block
from pylme4gm.likelihood.placement import Placement
from pylme4gm.likelihood.rule import Rule

# With this much information in one group, rounding in its log density would swamp Louis's identity.
_SHARP = 1e5


def may_be_sharp(block: Block) -> bool:
    return bool(block.by_group(block.y + block.trials).max() > _SHARP / 10)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The P parameters: p coefficients, the t cells of Lambda, and alpha."""

    p: int
    inner: int
    outer: int
    rows: Array
    columns: Array
    """(t,) each cell's place in the (d, d) Lambda."""

    @cached_property
    def diagonal(self) -> Array:
        """(d,) the parameter on each diagonal cell."""
        own = np.flatnonzero(self.rows == self.columns)
        return self.p + own[np.argsort(self.rows[own])]


@dataclass(frozen=True, kw_only=True)
class Piece:
    """A block small enough that its rows at every node stay in the processor's cache."""

    block: Block
    rows: slice
    groups: slice
    """Both within the larger block that it was cut from."""
    layout: Layout

    @cached_property
    def may_be_sharp(self) -> bool:
        return may_be_sharp(self.block)

    @cached_property
    def totals(self) -> sparse.csc_array:
        return self.block.summing(np.ones((1, len(self.block.y))))

    @cached_property
    def moments(self) -> sparse.csc_array:
        """Sums rows by group, times each parameter's column of X or Z. Alpha's rows are empty."""
        matrix = self.block.summing(np.vstack([self.block.X, self.block.Z[self.layout.rows]]))
        shape = (matrix.shape[0] + len(self.block.unit), matrix.shape[1])
        return sparse.csc_array((matrix.data, matrix.indices, matrix.indptr), shape=shape)


def _normalised(joint: Array) -> tuple[Array, Array]:
    """The log of the sum of exp(joint) over the last axis, and each term's share. Works in place."""
    # The largest term is at the middle node or near it, and finding it exactly would take longer than the rest.
    top = joint[..., joint.shape[-1] // 2].copy()
    joint -= top[..., None]
    if not joint.max() < 500:
        rest = joint.max(axis=-1)
        joint -= rest[..., None]
        top += rest
    shares = np.exp(joint, out=joint)
    mass = shares @ np.ones(shares.shape[-1])
    shares /= mass[..., None]
    return top + np.log(mass), shares


class Posterior:
    """n rows in k groups and s units, at m nodes. Terms of the density that have no eta are left out."""

    def __init__(
        self, piece: Piece, family: Family, alpha: float, placement: Placement, rule: Rule, curved: bool
    ) -> None:
        """`curved` keeps the second derivatives, which the information needs."""
        self.piece, self.block, self.layout = piece, piece.block, piece.layout
        self.family, self.alpha, self.placement, self.rule = family, alpha, placement, rule
        self.u = placement.u.transpose(0, 2, 1) @ rule.z
        """(d, k, m) the effects at the nodes."""
        density = self._densities(curved)
        self.loglik, self.weights, self.outer_weights = self._integrate(density)
        """(s,); (k, m), in which each row sums to one; and (s, outer nodes)."""

    def _densities(self, curved: bool) -> Array:
        """(k, m) each group's log density, less `self._level`."""
        block, y = self.block, self.block.y[:, None]
        eta = self.placement.eta.T @ self.rule.z
        sharp = self.piece.may_be_sharp
        if self.alpha > 0:
            density, self.first, self._by_alpha, self._second = size_kernel(y, eta, self.alpha, curved or sharp)
        else:
            density, self.first, *self._second = self.family.kernel(y, block.trials[:, None], eta, 0)
        self._level = np.zeros(len(block.unit))
        if sharp:
            self._rise_from_derivatives(density, eta)
        return self.piece.totals @ density

    def _rise_from_derivatives(self, density: Array, eta: Array) -> None:
        """In a sharp group, put the density's rise from the centre, by the corrected trapezoid rule."""
        block, centre = self.block, self.placement.eta[0]
        level, first, second = self.family.kernel(block.y, block.trials, centre, self.alpha)
        reach = np.maximum.reduceat(np.abs(self.placement.eta[1:]).sum(axis=0), block.group_starts)
        sharp = (block.by_group(second) > _SHARP) & (reach < 0.01)
        rows = np.flatnonzero(sharp[block.group])
        h = self.placement.eta[1:, rows].T @ self.rule.z[1:]
        bend = self._second[0][rows] - second[rows, None]
        density[rows] = h / 2 * (self.first[rows] + first[rows, None]) + h * h / 12 * bend
        self._level = block.by_group(level) * sharp

    def _integrate(self, joint: Array) -> tuple[Array, Array, Array]:
        """Given a node of the outer effects, a unit's groups are independent."""
        block, rule, inner = self.block, self.rule, self.layout.inner
        scales, count = self.placement.log_scales, len(rule.inner_weights)
        for own in self.u[:inner]:
            joint -= own * own / 2
        joint = joint.reshape(len(joint), -1, count)
        joint += rule.inner_weights
        given, weights = _normalised(joint)
        rest = block.by_unit(scales[:inner].sum(axis=0) + self._level)
        if not self.layout.outer:
            return given[:, 0] + rest, weights[:, 0], np.ones((len(given), 1))
        v = self.u[inner:, block.unit_starts, ::count]
        loglik, outer = _normalised(block.by_unit(given, axis=0) - (v * v).sum(axis=0) / 2 + rule.outer_weights)
        self._given = weights
        weights = weights * outer[block.unit, :, None]
        return loglik + rest + scales[inner:, block.unit_starts].sum(axis=0), weights.reshape(len(given), -1), outer

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The complete-data scores, and the posterior mean of Z' first times (1, z)."""
        layout = self.layout
        scores = (self.piece.moments @ self.first).reshape(-1, *self.weights.shape)
        pull = (scores[layout.diagonal] * self.weights) @ self.rule.z.T
        for cell, column in enumerate(layout.columns):
            scores[layout.p + cell] *= self.u[column]
        if self.alpha > 0:
            scores[-1] = self.piece.totals @ self._by_alpha
        return scores, pull.transpose(0, 2, 1)

    @property
    def scores(self) -> Array:
        """(P, k, m) each group's complete-data score."""
        return self._sums[0]

    @cached_property
    def mean_scores(self) -> Array:
        """(P, k), by Fisher's identity."""
        return np.einsum("pkm,km->pk", self.scores, self.weights)

    def pull(self, factor: Array) -> Array:
        """(d, 1 + d, k) the posterior mean of the log joint density's gradient in u, times (1, z)."""
        prior = ((self.u * self.weights) @ self.rule.z.T).transpose(0, 2, 1)
        prior[self.layout.inner :] *= self.block.prior_share if self.layout.outer else 1
        return np.einsum("rc,rek->cek", factor, self._sums[1]) - prior

    def predictor(self, fixed: Array, A: Array, group: Array) -> Array:
        """(rows, m) eta at the nodes, for any rows of these groups, given their fixed parts and (d, rows) Z Lambda."""
        line = np.einsum("dan,dn->na", self.placement.u.take(group, axis=2), A)
        line[:, 0] += fixed
        return line @ self.rule.z

    def deviations(self, values: Array, group: Array | slice = slice(None)) -> tuple[Array, Array | None]:
        """Split (..., items, m) values, each of one group, so that sums of products are posterior covariances.

        The first part varies within a group, given the outer effects: (..., items, m). The second varies with
        the outer effects, and is to be summed over a unit before it is multiplied: (..., items, outer nodes).
        """
        weights = self.weights[group]
        if not self.layout.outer:
            within = values - np.einsum("...km,km->...k", values, weights)[..., None]
            within *= np.sqrt(weights)
            return within, None
        given, outer = self._given[group], self.outer_weights[self.block.unit[group]]
        nested = values.reshape(*values.shape[:-1], *given.shape[1:])
        means = np.einsum("...koi,koi->...ko", nested, given)
        within = (nested - means[..., None]).reshape(values.shape)
        within *= np.sqrt(weights)
        return within, (means - np.einsum("...ko,ko->...k", means, outer)[..., None]) * np.sqrt(outer)

    @cached_property
    def centred_scores(self) -> list[Array]:
        """(P, k, m) and, with outer effects, (P, s, outer nodes): the two parts of `deviations`."""
        within, between = self.deviations(self.scores)
        return [within] if between is None else [within, self.block.by_unit(between, axis=1)]

    def _expected_curvature(self) -> tuple[Array, Array, Array]:
        """Each row's complete-data information in eta (n,), eta by the last t + 1 parameters, and those by those."""
        block, layout, rule = self.block, self.layout, self.rule
        weights, width = self.weights.take(block.group, axis=0), len(rule.z)
        # Eta's derivative in each cell of Lambda, as a linear function of (1, z).
        lever = block.Z[layout.rows, None] * self.placement.u[layout.columns].take(block.group, axis=2)
        bend = (rule.products.T @ (weights * self._second[0]).T).reshape(width, width, -1)
        mixed = np.einsum("tan,abn->tbn", lever, bend)
        t = len(lever)
        cross, tail = np.zeros((t + 1, len(weights))), np.zeros((t + 1, t + 1, len(weights)))
        cross[:t], tail[:t, :t] = mixed[:, 0], np.einsum("tbn,sbn->tsn", mixed, lever)
        if self.alpha > 0:
            with_alpha = rule.z @ (weights * self._second[1]).T
            cross[t], tail[t, t] = with_alpha[0], np.einsum("nm,nm->n", weights, self._second[2])
            tail[t, :t] = tail[:t, t] = np.einsum("tan,an->tn", lever, with_alpha)
        return bend[0, 0], cross, tail

    def information(self) -> Array:
        """(P, P) by Louis: the expected complete-data information, less the covariance of its score."""
        X, p = self.block.X, self.layout.p
        bend, cross, tail = self._expected_curvature()
        result = np.empty((p + len(tail),) * 2)
        result[:p, :p], result[p:, :p], result[p:, p:] = (X * bend) @ X.T, cross @ X.T, tail.sum(axis=2)
        result[:p, p:] = result[p:, :p].T
        for part in self.centred_scores:
            flat = part.reshape(len(part), -1)
            result -= flat @ flat.T
        return result

    def unit_information(self) -> Array:
        """(s, P, P) the same, for each unit."""
        block, X, p = self.block, self.block.X, self.layout.p
        bend, cross, tail = self._expected_curvature()
        result = np.empty((p + len(tail), p + len(tail), len(block.unit)))
        result[:p, :p] = (block.summing(X) @ (X * bend).T).reshape(p, len(block.unit), p).transpose(0, 2, 1)
        result[p:, :p], result[p:, p:] = block.by_group(cross[:, None] * X), block.by_group(tail)
        result[:p, p:] = result[p:, :p].transpose(1, 0, 2)
        within, *between = (part.transpose(1, 0, 2) @ part.transpose(1, 2, 0) for part in self.centred_scores)
        return block.by_unit(result.transpose(2, 0, 1) - within, axis=0) - sum(between)

    def outer_step(self) -> tuple[Array, Array]:
        """At one outer node: the gradient (s, outer) of a unit's log posterior in the outer z, and its precision."""
        block, inner = self.block, self.layout.inner
        along, moved = self.placement.eta[1 + inner :], self.placement.u[:, 1 + inner :]
        share = np.ones_like(self.placement.log_scales)
        share[inner:] = block.prior_share
        slopes = np.array([self.piece.totals @ (own[:, None] * self.first) for own in along])
        slopes -= np.einsum("dok,dkm->okm", moved * share[:, None], self.u)
        bend = np.einsum("nm,nm->n", self.weights.take(block.group, axis=0), self._second[0])
        within = self.deviations(slopes)[0]
        precision = block.by_group(along[:, None] * along * bend) - np.einsum("akm,bkm->abk", within, within)
        precision += np.einsum("dak,dbk->abk", moved * share[:, None], moved)
        return block.by_unit(np.einsum("okm,km->ok", slopes, self.weights)).T, block.by_unit(precision).T
