"""Where a block's nodes lie, and what the gradient gains because they follow the parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.modes import Effects, dot, product, times


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The effects and eta as linear functions of a rule's (1, z)."""

    u: Array
    """(d, 1 + d, k)"""
    eta: Array
    """(1 + d, n)"""
    log_scales: Array
    """(d, k) whose sum is the log of the map's determinant."""

    def part(self, rows: slice, groups: slice) -> "Placement":
        return Placement(u=self.u[:, :, groups], eta=self.eta[:, rows], log_scales=self.log_scales[:, groups])


def place(effects: Effects, u: Array) -> Placement:
    eta = times(u.take(effects.block.group, axis=2).transpose(1, 0, 2), effects.A)
    eta[0] += effects.fixed
    diagonal = np.arange(len(u))
    return Placement(u=u, eta=eta, log_scales=np.log(u[diagonal, diagonal + 1]))


class Centre:
    """A block at its modes. The scale of the nodes comes from the working weights, as in lme4."""

    def __init__(self, effects: Effects, start: Array) -> None:
        block, family = effects.block, effects.family
        self.effects = effects
        self.modes = effects.modes(start)
        self.eta = effects.fixed + effects.random_part(self.modes)
        _, self.first, self.curvature = family.kernel(block.y, block.trials, self.eta, effects.alpha)
        canonical = family.link.name in ("logit", "log") and effects.alpha == 0
        self.weight = self.curvature if canonical else family.weight(block.trials, self.eta, effects.alpha)
        self.root = effects.root(self.weight)
        self.placement = place(effects, np.concatenate([self.modes[:, None], self.root], axis=1))

    @cached_property
    def _sensitivities(self) -> tuple[Array, Array, Array]:
        """The weight's derivative in eta, the score's in alpha, and the root under the observed curvature."""
        effects, block = self.effects, self.effects.block
        slope = effects.family.weight_slope(block.trials, self.eta, effects.alpha)
        mixed = -self.first * self.weight if effects.alpha > 0 else np.zeros(1)
        return slope, mixed, self.root if self.weight is self.curvature else effects.root(self.curvature)

    def movement(self, pull: Array) -> tuple[Array, Array, Array]:
        """Each row's share of the gain: in its eta (n,), in its row of A (d, n), and in alpha (n,).

        `pull` (d, 1 + d, k) is the posterior mean of the joint density's gradient in u, times (1, z). The gain
        vanishes as the nodes grow. With it the gradient is exactly that of the finite rule, which is what lme4
        maximises; for one node it is the derivative of Laplace's determinant.
        """
        effects, block, d = self.effects, self.effects.block, len(pull)
        slope, mixed, curved_root = self._sensitivities
        # Through the scale S: the rule's derivative in the precision is -S K S' / 2.
        K = product(self.root.transpose(1, 0, 2), pull[:, 1:])
        if effects.inner < d:
            K[effects.inner :, effects.inner :] = block.pooled(K[effects.inner :, effects.inner :])
        for a in range(d):
            K[a, a] += 1
            K[a + 1 :, a] = K[a, a + 1 :]
        bent = product(product(self.root, K), self.root.transpose(1, 0, 2))
        leverage = times(bent.take(block.group, axis=2), effects.A)
        by_weight = -dot(effects.A, leverage) / 2
        by_eta = by_weight * slope
        # Through the modes, by the implicit function theorem.
        adjoint = effects.solve(curved_root, pull[:, 0] + block.by_group(effects.A * by_eta)).take(block.group, axis=1)
        along = dot(effects.A, adjoint)
        by_eta -= along * self.curvature
        by_row = by_eta * self.modes.take(block.group, axis=1) + self.first * adjoint - self.weight * leverage
        by_alpha = along * mixed - by_weight * self.weight**2 if effects.alpha > 0 else np.zeros_like(along)
        return by_eta, by_row, by_alpha
