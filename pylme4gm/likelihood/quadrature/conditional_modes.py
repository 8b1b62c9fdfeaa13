"""The conditional modes of the standardised random effects u, where b = Lambda u, and their precision.

Effects are held as (d, k): each group has its own inner effects, then a copy of its unit's outer ones. A
unit's precision I + A'WA, with A = Z Lambda, links two groups only through the outer effects, so it is
factored group by group.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.families import Family
from pylme4gm.likelihood.design.nesting import Block

_TOLERANCE = 1e-5  # on the last Newton step in eta, so the error left is its square
_LONGEST_STEP = 2.0  # in eta
_SAFE_STEP = 0.3  # in eta: over this the curvature changes too little for Newton's method to overshoot
_ITERATIONS = 200


def times(matrices: Array, vectors: Array) -> Array:
    """(a, k) the products of k matrices (a, b, k) with k vectors (b, k)."""
    return matrices[:, 0] * vectors[0] if len(vectors) == 1 else np.einsum("abk,bk->ak", matrices, vectors)


def product(left: Array, right: Array) -> Array:
    """(a, c, k) the products of k matrices (a, b, k) with k matrices (b, c, k)."""
    return left * right if len(right) == 1 else np.einsum("abk,bck->ack", left, right)


def dot(left: Array, right: Array) -> Array:
    """(n,) the inner products of the columns of two (d, n) arrays."""
    return left[0] * right[0] if len(left) == 1 else np.einsum("dn,dn->n", left, right)


@dataclass(frozen=True, kw_only=True)
class JointDensity:
    """The joint density of a block's responses and effects, as a function of u at one value of the parameters."""

    block: Block
    family: Family
    inner: int
    """How many of the d effects are inner."""
    fixed: Array
    """(n,) the fixed part of eta."""
    A: Array
    """(d, n) Z Lambda, so that a row's eta is `fixed` + A'u."""
    alpha: float

    @cached_property
    def _outer_products(self) -> Array:
        return self.A[:, None] * self.A

    def random_part(self, u: Array) -> Array:
        """(n,) each row's Z b, for the (d, k) effects u."""
        return dot(self.A, u.take(self.block.group, axis=1))

    def _prior_gradient(self, u: Array) -> Array:
        """(d, k) the gradient of minus the log prior, with a unit's part divided among its groups."""
        if self.inner == len(u):
            return u
        return np.concatenate([u[: self.inner], u[self.inner :] * self.block.prior_share])

    def root(self, weights: Array) -> Array:
        """(d, d, k) upper-triangular S, such that S S' is the inverse precision under these (n,) weights W."""
        d = len(self.A)
        precision = self.block.by_group(self._outer_products * weights)
        if d == 1:
            return 1 / np.sqrt(1 + precision)
        root = np.zeros_like(precision)
        root[range(d), range(d)] = 1
        for c in range(d):
            if c == self.inner:
                precision[c:, c:] = self.block.unit_totals(precision[c:, c:])
            pivot = precision[c, c] + 1
            ratio = precision[c, c + 1 :] / pivot
            precision[c + 1 :, c + 1 :] -= ratio[:, None] * precision[c, c + 1 :]
            root[:, c + 1 :] -= root[:, c, None] * ratio
            root[:, c] /= np.sqrt(pivot)
        return root

    def solve(self, root: Array, gradient: Array) -> Array:
        """(d, k) the inverse precision S S' times a (d, k) gradient, whose outer rows add up over a unit."""
        whitened = times(root.transpose(1, 0, 2), gradient)
        if self.inner < len(whitened):
            whitened[self.inner :] = self.block.unit_totals(whitened[self.inner :])
        return times(root, whitened)

    def _log_joint(self, row_densities: Array, u: Array) -> Array:
        """(s,) each unit's log joint density, up to a constant, given its rows' (n,) log densities at u."""
        return self.block.by_unit(self.block.by_group(row_densities) - dot(u, self._prior_gradient(u)) / 2)

    def modes(self, u: Array) -> Array:
        """(d, k) the conditional modes, by Newton's method from the guess `u`.

        The log density is concave, but a long step can overshoot. A unit whose density then falls goes half way back.
        """
        block = self.block
        if not self.A.any():
            return np.zeros_like(u)
        unit_first_rows = block.group_starts[block.unit_starts]
        before_step, step = None, np.zeros_like(u)  # the log joint density is kept only before a long step
        for _ in range(_ITERATIONS):
            eta = self.fixed + self.random_part(u)
            density, score, curvature = self.family.kernel(block.y, block.trials, eta, self.alpha)
            log_joint = None
            if before_step is not None:
                log_joint = self._log_joint(density, u)
                fallen = log_joint < before_step - 1e-11 * np.abs(before_step) - 1e-9
                if fallen.any():
                    step = step * (fallen[block.unit] / 2)
                    u = u - step
                    continue
            step = self.solve(self.root(curvature), block.by_group(self.A * score) - self._prior_gradient(u))
            eta_change = np.abs(self.random_part(step))
            largest, before_step = eta_change.max(), None
            if not largest >= _TOLERANCE:
                return u + step
            if largest > _SAFE_STEP:
                before_step = self._log_joint(density, u) if log_joint is None else log_joint
                step /= np.maximum(np.maximum.reduceat(eta_change, unit_first_rows) / _LONGEST_STEP, 1)[block.unit]
            u = u + step
        return u
