"""Adaptive quadrature's nodes: centred at the conditional modes, and scaled by the precision there.

The nodes therefore move with the parameters, which adds a term to the gradient.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.quadrature.conditional_modes import JointDensity, dot, product, times


@dataclass(frozen=True, kw_only=True)
class AdaptedNodes:
    """A block's effects and linear predictors at a node z of the standard rule, as linear functions of (1, z)."""

    u: Array
    """(d, 1 + d, k) each group's centre, then its upper-triangular scale."""
    eta: Array
    """(1 + d, n) the same for each row's linear predictor."""
    log_scales: Array
    """(d, k) the logs of the scale's diagonal, whose sum is the log Jacobian of the map from z to u."""

    def part(self, rows: slice, groups: slice) -> "AdaptedNodes":
        """The nodes of these rows and groups alone."""
        return AdaptedNodes(u=self.u[:, :, groups], eta=self.eta[:, rows], log_scales=self.log_scales[:, groups])


def adapt_nodes(joint: JointDensity, u: Array) -> AdaptedNodes:
    """The nodes whose (d, 1 + d, k) centres and scales are `u`."""
    eta = times(u.take(joint.block.group, axis=2).transpose(1, 0, 2), joint.A)
    eta[0] += joint.fixed
    diagonal = np.arange(len(u))
    return AdaptedNodes(u=u, eta=eta, log_scales=np.log(u[diagonal, diagonal + 1]))


class NormalApproximation:
    """The normal approximation to the posterior of a block's effects, at their (d, k) conditional `modes`.

    Its precision comes from the working weights, as in lme4. Under a canonical link they are the observed curvature.
    """

    def __init__(self, joint: JointDensity, start: Array) -> None:
        block, family = joint.block, joint.family
        self.joint = joint
        self.modes = joint.modes(start)
        self._eta = joint.fixed + joint.random_part(self.modes)
        _, self._score, self._curvature = family.kernel(block.y, block.trials, self._eta, joint.alpha)
        canonical = family.link.name in ("logit", "log") and joint.alpha == 0
        self._weight = self._curvature if canonical else family.weight(block.trials, self._eta, joint.alpha)
        self._root = joint.root(self._weight)
        self.nodes = adapt_nodes(joint, np.concatenate([self.modes[:, None], self._root], axis=1))

    @cached_property
    def _sensitivities(self) -> tuple[Array, Array, Array]:
        """The weight's derivative in eta, the score's in alpha, and the scale S under the observed curvature."""
        joint = self.joint
        weight_slope = joint.family.weight_slope(joint.block.trials, self._eta, joint.alpha)
        score_by_alpha = -self._score * self._weight if joint.alpha > 0 else np.zeros(1)
        observed_root = self._root if self._weight is self._curvature else joint.root(self._curvature)
        return weight_slope, score_by_alpha, observed_root

    def gradient_correction(self, gradient_moments: Array) -> tuple[Array, Array, Array]:
        """What the nodes' movement adds to the log-likelihood's derivatives in each row's eta, A and alpha.

        Their shapes are (n,), (d, n) and (n,). `gradient_moments` is from `Posterior.gradient_moments`. The
        correction vanishes as the nodes grow. With it the gradient is exactly that of the finite rule, which is what
        lme4 maximises; for one node it is the derivative of Laplace's determinant.
        """
        joint, block, root, d = self.joint, self.joint.block, self._root, len(gradient_moments)
        weight_slope, score_by_alpha, observed_root = self._sensitivities
        # Through the scale S: the rule's derivative in the precision is -S K S' / 2.
        K = product(root.transpose(1, 0, 2), gradient_moments[:, 1:])
        if joint.inner < d:
            K[joint.inner :, joint.inner :] = block.unit_totals(K[joint.inner :, joint.inner :])
        for a in range(d):
            K[a, a] += 1
            K[a + 1 :, a] = K[a, a + 1 :]
        leverage = times(product(product(root, K), root.transpose(1, 0, 2)).take(block.group, axis=2), joint.A)
        by_weight = -dot(joint.A, leverage) / 2
        by_eta = by_weight * weight_slope
        # Through the modes, by the implicit function theorem.
        by_modes = gradient_moments[:, 0] + block.by_group(joint.A * by_eta)
        adjoint = joint.solve(observed_root, by_modes).take(block.group, axis=1)
        by_score = dot(joint.A, adjoint)
        by_eta -= by_score * self._curvature
        by_A = by_eta * self.modes.take(block.group, axis=1) + self._score * adjoint - self._weight * leverage
        by_alpha = by_score * score_by_alpha - by_weight * self._weight**2 if joint.alpha > 0 else np.zeros_like(by_eta)
        return by_eta, by_A, by_alpha
