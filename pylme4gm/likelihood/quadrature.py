"""The likelihood of a random-intercept model, by adaptive Gauss-Hermite quadrature.

A subject's effect is b = sigma u with u standard normal, so sigma = 0 is an ordinary point. The
parameters are psi = (gamma, sigma, alpha): beta = T gamma for the model's orthogonalising basis T,
and alpha = 1 / size. Subjects are worked through in blocks, so memory does not grow with the nodes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse, special

from pylme4gm.families import Array, dispersion_terms, rising_terms
from pylme4gm.likelihood.arrays import Model

_BLOCK_ROWS = 1024
_MODE_TOLERANCE = 1e-7  # on the last Newton step, so the error left is its square
# With this much information in one subject, rounding in its log density would swamp Louis's identity.
# The density's rise from the mode is then taken from its derivatives, by the corrected trapezoid rule.
_SHARP = 1e5
_WEIGHT_STEP = 1e-5  # for the central difference of a working weight in eta


@cache
def gauss_hermite(nodes: int) -> tuple[Array, Array]:
    """Nodes z, and the logs of weights that sum to one, each divided by exp(-z^2 / 2)."""
    z, weights = special.roots_hermitenorm(nodes)
    return z, np.log(weights / weights.sum()) + z * z / 2


@dataclass(frozen=True)
class Block:
    """n rows of k consecutive subjects."""

    rows: Array
    """(n,) positions in the model."""
    subjects: slice
    subject: Array
    """(n,) from 0 to k - 1."""
    X: Array
    """(n, p) in the orthogonal basis."""
    y: Array
    trials: Array
    offset: Array
    totals: sparse.csc_array
    """(k, n) sums rows by subject."""
    moments: sparse.csc_array
    """(k p, n) sums rows by subject, times each column of X."""
    constant: Array
    """(k,) the part of the log-likelihood that has no parameter."""

    def total(self, values: Array) -> Array:
        return np.bincount(self.subject, values, minlength=len(self.constant))


@dataclass(frozen=True)
class _AtModes:
    """A block at its subjects' modes: (k,) sums by subject, except where (n,) is given."""

    modes: Array
    spread: Array
    """The scale of the nodes, from the working weights as in lme4."""
    weight: Array
    density: Array
    first: Array
    curvature: Array
    """(n,)"""
    total_curvature: Array
    slope: Array
    """(n,) of the working weight in eta."""
    total_slope: Array
    by_alpha: tuple[Array, Array] | None
    """The derivative of `first` in alpha, and minus that of `weight`."""


@dataclass(frozen=True)
class Posterior:
    """A block's quadrature at m nodes."""

    block: Block
    u: Array
    """(k, m) nodes."""
    weights: Array
    """(k, m) posterior weights; each row sums to one."""
    loglik: Array
    """(k,)"""
    scores: Array
    """(k, p + 2, m) complete-data scores."""
    mean_scores: Array
    """(k, p + 2) the subjects' scores, by Fisher's identity."""
    first: Array
    """(k, m) the derivative of each subject's log density in b."""
    curvature: Array
    """(n, m) minus the second derivative of each row's log density in eta."""
    dispersion: tuple[Array, Array] | None
    """(n, m) derivatives in alpha and eta, and twice in alpha."""

    def centred_scores(self) -> Array:
        """(k m, p + 2), whose cross product is the sum of the posterior covariances."""
        centred = (self.scores - self.mean_scores[:, :, None]) * np.sqrt(self.weights)[:, None, :]
        return centred.transpose(0, 2, 1).reshape(-1, centred.shape[1])


@dataclass(frozen=True)
class Evaluation:
    logliks: Array
    """(K,) by subject."""
    gradient: Array
    information: Array
    """Observed, by Louis's identity; zero unless asked for."""
    scores: Array
    """(K, p + 2); kept only with the information."""

    @property
    def loglik(self) -> float:
        return float(self.logliks.sum())


class Likelihood:
    def __init__(self, model: Model) -> None:
        self.model, self.family, self.p = model, model.family, len(model.names)
        codes = model.subject.codes
        order = np.argsort(codes, kind="stable")
        ends = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        cuts = np.unique(np.append(np.searchsorted(ends, np.arange(0, len(codes), _BLOCK_ROWS)), len(ends) - 1))
        self.blocks = [self._block(order[ends[a] : ends[b]], a, b) for a, b in zip(cuts[:-1], cuts[1:], strict=True)]

    def _block(self, rows: Array, first: int, end: int) -> Block:
        model, p, n, k = self.model, self.p, len(rows), end - first
        subject = model.subject.codes[rows] - first
        X, y, trials = model.X[rows] @ model.basis, model.y[rows], model.trials[rows]
        steps = np.arange(n + 1, dtype=np.int32)
        cells = (subject[:, None] * p + np.arange(p)).astype(np.int32)
        totals = sparse.csc_array((np.ones(n), subject.astype(np.int32), steps), shape=(k, n))
        moments = sparse.csc_array((X.ravel(), cells.ravel(), steps * p), shape=(k * p, n))
        constant = np.bincount(subject, self.family.constant(y, trials))
        return Block(rows, slice(first, end), subject, X, y, trials, model.offset[rows], totals, moments, constant)

    @property
    def constant_gamma(self) -> Array:
        """The gamma that comes nearest to adding 1 to every row's eta."""
        return self.model.X.mean(axis=0) @ self.model.basis

    def parameters(self, beta: Array, sigma: float, size: float) -> Array:
        return np.concatenate([np.linalg.solve(self.model.basis, beta), [sigma, 1 / size]])

    def at(self, psi: Array, start: Array | None = None) -> "Point":
        """`start` is a guess at the modes of u."""
        return Point(self, psi, np.zeros(len(self.model.subject.levels)) if start is None else start)


class Point:
    """The likelihood at one value of psi. Finding the modes is shared by every node count."""

    def __init__(self, likelihood: Likelihood, psi: Array, start: Array) -> None:
        self.likelihood, self.family, self.psi = likelihood, likelihood.family, psi
        self.gamma, self.sigma, self.alpha = psi[:-2], float(psi[-2]), float(psi[-1])
        self.modes = np.concatenate([self._modes(block, start[block.subjects]) for block in likelihood.blocks])
        self._centres = [self._at_modes(block) for block in likelihood.blocks]
        self._evaluations: dict[tuple[int, bool], Evaluation] = {}

    def _fixed(self, block: Block) -> Array:
        return block.offset + block.X @ self.gamma

    def _modes(self, block: Block, u: Array) -> Array:
        """Newton's method on a concave function, kept inside a shrinking bracket."""
        sigma, fixed = self.sigma, self._fixed(block)
        if sigma == 0:
            return np.zeros_like(u)
        low, high = np.full_like(u, -np.inf), np.full_like(u, np.inf)
        longest = 2 / sigma
        for _ in range(200):
            _, first, second = self.family.kernel(block.y, block.trials, fixed + sigma * u[block.subject], self.alpha)
            step = (sigma * block.total(first) - u) / (1 + sigma**2 * block.total(second))
            if np.abs(step).max() < _MODE_TOLERANCE:
                return u + step
            low, high = np.where(step > 0, u, low), np.where(step < 0, u, high)
            u = u + np.minimum(np.maximum(step, -longest), longest)
            outside = ((u <= low) | (u >= high)) & (np.abs(step) >= _MODE_TOLERANCE)
            if outside.any():
                u[outside] = (low[outside] + high[outside]) / 2
        return u

    def _at_modes(self, block: Block) -> _AtModes:
        family, alpha, modes = self.family, self.alpha, self.modes[block.subjects]
        eta = self._fixed(block) + self.sigma * modes[block.subject]
        weight, up, down = (family.weight(block.trials, eta + step, alpha) for step in (0, _WEIGHT_STEP, -_WEIGHT_STEP))
        density, first, second = family.kernel(block.y, block.trials, eta, alpha)
        slope = (up - down) / (2 * _WEIGHT_STEP)
        by_alpha = (
            (block.total(dispersion_terms(block.y, eta, alpha)[1]), block.total(weight**2)) if alpha > 0 else None
        )
        total = block.total(weight)
        spread = 1 / np.sqrt(1 + self.sigma**2 * total)
        return _AtModes(
            modes,
            spread,
            total,
            block.total(density),
            block.total(first),
            second,
            block.total(second),
            slope,
            block.total(slope),
            by_alpha,
        )

    def posteriors(self, nodes: int) -> Iterator[Posterior]:
        z, log_weights = gauss_hermite(nodes)
        p = self.likelihood.p
        for block, at in zip(self.likelihood.blocks, self._centres, strict=True):
            u = at.modes[:, None] + at.spread[:, None] * z
            eta = self._fixed(block)[:, None] + (self.sigma * u).take(block.subject, axis=0)
            y = block.y[:, None]
            density, first, second = self.family.kernel(y, block.trials[:, None], eta, self.alpha)
            scores = np.zeros((len(u), p + 2, nodes))
            scores[:, :p] = (block.moments @ first).reshape(len(u), p, nodes)
            first = block.totals @ first
            scores[:, p] = u * first
            rise = block.totals @ density - at.density[:, None]
            sharp = at.total_curvature > _SHARP
            if sharp.any():
                h = self.sigma * at.spread[:, None] * z
                bend = block.totals @ second - at.total_curvature[:, None]
                rise[sharp] = (h / 2 * (first + at.first[:, None]) + h * h / 12 * bend)[sharp]
            joint = rise - u * u / 2 + log_weights
            top = joint.max(axis=1)
            weights = np.exp(joint - top[:, None])
            mass = np.einsum("km->k", weights)
            weights /= mass[:, None]
            loglik = top + np.log(mass * at.spread) + (at.density + block.constant)
            dispersion = None
            if self.alpha > 0:
                rising = rising_terms(block.y, self.alpha)
                by_alpha, mixed, twice = dispersion_terms(y, eta, self.alpha)
                loglik += block.total(rising[0])
                scores[:, p + 1] = block.totals @ by_alpha + block.total(rising[1])[:, None]
                dispersion = mixed, twice + rising[2][:, None]
            mean_scores = np.einsum("kpm,km->kp", scores, weights)
            yield Posterior(block, u, weights, loglik, scores, mean_scores, first, second, dispersion)

    def _information(self, post: Posterior) -> Array:
        """Louis: the expected complete-data information, less the covariance of its score."""
        block, p = post.block, self.likelihood.p
        weights, u = post.weights.take(block.subject, axis=0), post.u.take(block.subject, axis=0)
        result, ones = np.zeros((p + 2, p + 2)), np.ones(u.shape[1])
        bend = weights * post.curvature
        result[:p, :p] = block.X.T @ (block.X * (bend @ ones)[:, None])
        bend *= u
        result[p, :p] = bend @ ones @ block.X
        result[p, p] = np.vdot(bend, u)
        if post.dispersion is not None:
            mixed = weights * post.dispersion[0]
            result[p + 1] = [
                *-(mixed @ ones @ block.X),
                np.vdot(-mixed, u),
                np.vdot(-weights, post.dispersion[1]),
            ]
        result[:p, p:], result[p, p + 1] = result[p:, :p].T, result[p + 1, p]
        centred = post.centred_scores()
        return result - centred.T @ centred

    def _node_movement(self, post: Posterior, at: _AtModes) -> Array:
        """What the gradient gains because the nodes follow the parameters.

        It vanishes as the nodes grow. With it the gradient is exactly that of the finite rule, which
        is what lme4 maximises; for one node it is the derivative of Laplace's determinant.
        """
        block, sigma = post.block, self.sigma
        # The derivative of the log joint density in u, at each node, times the node's weight.
        pull = post.weights * (sigma * post.first - post.u)
        by_precision = -(1 + np.einsum("km,km->k", pull, post.u - at.modes[:, None])) * at.spread**2 / 2
        by_mode = (np.einsum("km->k", pull) + by_precision * sigma**3 * at.total_slope) / (
            1 + sigma**2 * at.total_curvature
        )
        by_eta = sigma * (sigma * by_precision[block.subject] * at.slope - by_mode[block.subject] * at.curvature)
        by_sigma = by_mode @ (at.first - sigma * at.total_curvature * at.modes)
        by_sigma += by_precision @ (sigma * (2 * at.weight + sigma * at.total_slope * at.modes))
        by_alpha = (
            0.0 if at.by_alpha is None else sigma * (by_mode @ at.by_alpha[0] - sigma * by_precision @ at.by_alpha[1])
        )
        return np.append(by_eta @ block.X, [by_sigma, by_alpha])

    def evaluate(self, nodes: int, information: bool = False) -> Evaluation:
        known = self._evaluations.get((nodes, True)) or self._evaluations.get((nodes, information))
        if known is not None:
            return known
        size = len(self.psi)
        logliks, scores = np.empty(len(self.modes)), np.empty((len(self.modes), size))
        gradient, total = np.zeros(size), np.zeros((size, size))
        for post, at in zip(self.posteriors(nodes), self._centres, strict=True):
            logliks[post.block.subjects], scores[post.block.subjects] = post.loglik, post.mean_scores
            gradient += np.einsum("kp->p", post.mean_scores) + self._node_movement(post, at)
            if information:
                total += self._information(post)
        result = Evaluation(logliks, gradient, total, scores if information else scores[:0].copy())
        self._evaluations[nodes, information] = result
        return result


def saturated_loglik(model: Model, alpha: float) -> float:
    """The log-likelihood with each mean at its own response, from which a deviance is measured."""
    family = model.family
    ceiling = 1 - 1e-15 if family.is_binomial else math.inf
    eta = family.link.link(np.clip(model.y / np.maximum(model.trials, 1), 1e-15, ceiling))
    total = family.kernel(model.y, model.trials, eta, alpha)[0] + family.constant(model.y, model.trials)
    return float(total.sum() + (rising_terms(model.y, alpha)[0].sum() if alpha > 0 else 0))
