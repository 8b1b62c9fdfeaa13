"""The joint mode of a unit's effects u, where b = Lambda u, and the normal approximation there.

Effects are held as (d, k): each group has its own inner effects, then a copy of its unit's outer ones. A
unit's precision I + A'WA, with A = Z Lambda, has an arrow's shape, so it is factored group by group.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pylme4gm.families import Array, Family
from pylme4gm.likelihood.nesting import Block

_TOLERANCE = 1e-5  # on the last Newton step in eta, so the error left is its square
_LONGEST_STEP = 2.0  # in eta
_SAFE_STEP = 0.3  # in eta: over this the curvature changes too little for Newton's method to overshoot
_ITERATIONS = 200


def times(matrices: Array, vectors: Array) -> Array:
    """(a, b, k) times (b, k)."""
    return matrices[:, 0] * vectors[0] if len(vectors) == 1 else np.einsum("abk,bk->ak", matrices, vectors)


def product(first: Array, second: Array) -> Array:
    """(a, b, k) times (b, c, k)."""
    return first * second if len(second) == 1 else np.einsum("abk,bck->ack", first, second)


def dot(first: Array, second: Array) -> Array:
    """The inner products of (d, n) and (d, n)."""
    return first[0] * second[0] if len(first) == 1 else np.einsum("dn,dn->n", first, second)


@dataclass(frozen=True, kw_only=True)
class Effects:
    """A block's joint density as a function of u, at one value of the parameters."""

    block: Block
    family: Family
    inner: int
    """How many of the d effects are inner."""
    fixed: Array
    """(n,) the fixed part of eta."""
    A: Array
    """(d, n)"""
    alpha: float

    @cached_property
    def _products(self) -> Array:
        return self.A[:, None] * self.A

    def random_part(self, u: Array) -> Array:
        return dot(self.A, u.take(self.block.group, axis=1))

    def shared(self, u: Array) -> Array:
        """The gradient of minus the log prior, with a unit's part divided among its groups."""
        if self.inner == len(u):
            return u
        return np.concatenate([u[: self.inner], u[self.inner :] * self.block.prior_share])

    def root(self, weights: Array) -> Array:
        """(d, d, k) upper-triangular S, with S S' the inverse precision under these (n,) weights."""
        d = len(self.A)
        precision = self.block.by_group(self._products * weights)
        if d == 1:
            return 1 / np.sqrt(1 + precision)
        root = np.zeros_like(precision)
        root[range(d), range(d)] = 1
        for c in range(d):
            if c == self.inner:
                precision[c:, c:] = self.block.pooled(precision[c:, c:])
            pivot = precision[c, c] + 1
            ratio = precision[c, c + 1 :] / pivot
            precision[c + 1 :, c + 1 :] -= ratio[:, None] * precision[c, c + 1 :]
            root[:, c + 1 :] -= root[:, c, None] * ratio
            root[:, c] /= np.sqrt(pivot)
        return root

    def solve(self, root: Array, gradient: Array) -> Array:
        """The inverse precision times a (d, k) gradient, whose outer rows add up over a unit."""
        half = times(root.transpose(1, 0, 2), gradient)
        if self.inner < len(half):
            half[self.inner :] = self.block.pooled(half[self.inner :])
        return times(root, half)

    def modes(self, u: Array) -> Array:
        """Newton's method on a concave function. A unit whose density falls goes half way back."""
        block = self.block
        if not self.A.any():
            return np.zeros_like(u)
        first_rows = block.group_starts[block.unit_starts]
        best, step = None, np.zeros_like(u)
        for _ in range(_ITERATIONS):
            density, first, second = self.family.kernel(
                block.y, block.trials, self.fixed + self.random_part(u), self.alpha
            )
            pull, value = self.shared(u), None
            if best is not None:
                value = block.by_unit(block.by_group(density) - dot(u, pull) / 2)
                fallen = value < best - 1e-11 * np.abs(best) - 1e-9
                if fallen.any():
                    step = step * (fallen[block.unit] / 2)
                    u = u - step
                    continue
            step = self.solve(self.root(second), block.by_group(self.A * first) - pull)
            change = np.abs(self.random_part(step))
            largest, best = change.max(), None
            if not largest >= _TOLERANCE:
                return u + step
            if largest > _SAFE_STEP:
                best = block.by_unit(block.by_group(density) - dot(u, pull) / 2) if value is None else value
                step /= np.maximum(np.maximum.reduceat(change, first_rows) / _LONGEST_STEP, 1)[block.unit]
            u = u + step
        return u
