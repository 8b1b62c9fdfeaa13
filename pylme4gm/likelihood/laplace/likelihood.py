"""Laplace's approximation to the log-likelihood, as lme4 defines it, with its exact gradient.

At the conditional modes u it is the rows' log density, less u'u / 2, less half the log determinant of A'WA + I, where
A = Z Lambda and W holds the expected weights. The P parameters are the quadrature likelihood's psi, or the phi of
`covariance_cells`. See docs/methods.md, "Fitting".
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.families import rising_terms
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.laplace.blocked_cholesky import BlockedCholesky
from pylme4gm.likelihood.laplace.covariance_cells import covariances, in_factor_cells, lower_cells, to_phi, to_psi
from pylme4gm.likelihood.laplace.joint_modes import Joint, PenalizedLikelihood
from pylme4gm.likelihood.laplace.random_design import RandomDesign

# The gradient in G divides by its root, so an SD of 0 is taken as this share of a row's, inside the sums alone.
_SMALLEST_SD = 1e-7
_NEAR = 0.1  # the change in a root, over its size, within which the last point's factor helps to find the modes
_SERIES = 1e-4  # alpha mu, below which alpha's score cancels and its series is used


class Response:
    """What the likelihood needs of the response apart from eta. `constant` is the part with no parameter."""

    def __init__(self, model: ModelArrays) -> None:
        self.constant = float(model.family.constant(model.y, model.trials).sum())
        self.smallest_sd = _SMALLEST_SD / max(1.0, float(model.y.mean())) ** 0.5
        counts = model.y if model.family.has_size else np.zeros(1)
        self._counts, self._frequencies = np.unique(counts, return_counts=True)

    def rising_sums(self, alpha: float) -> tuple[float, float]:
        """The negative binomial's terms in alpha alone, summed over the rows, and their derivative."""
        if alpha == 0:
            return 0.0, float(self._frequencies @ (self._counts * (self._counts - 1))) / 2
        total, slope, _ = rising_terms(self._counts, alpha)
        return float(self._frequencies @ total), float(self._frequencies @ slope)


class LaplaceLikelihood:
    """A model's Laplace likelihood as a function of psi, which `at` evaluates. The model needs a random term."""

    def __init__(self, model: ModelArrays, variance_parameters: VarianceParameters | None = None) -> None:
        self.variance_parameters = variance_parameters or VarianceParameters.whitened(model.terms)
        self.family, self.p, self.basis = model.family, len(model.names), model.basis
        self.X = model.X @ model.basis
        self.design = RandomDesign(model.terms, self.variance_parameters.bases)
        self.model, self.response = model, Response(model)

    def with_response(self, y: Array) -> "LaplaceLikelihood":
        """The likelihood of other (N,) counts of events, which shares this one's design and parameters."""
        other = copy.copy(self)
        other.model = replace(self.model, y=np.asarray(y, float))
        other.response = Response(other.model)
        return other

    def parameters(self, beta: Array, theta: Array, size: float) -> Array:
        """(P,) psi for lme4's beta and theta. `size` is infinite except for the negative binomial."""
        return np.concatenate(
            [np.linalg.solve(self.basis, beta), self.variance_parameters.from_theta(theta), [1 / size]]
        )

    def at(self, psi: Array, start: "LaplacePoint | None" = None) -> "LaplacePoint":
        """The likelihood at psi, with the modes sought from those of `start`, which may be for another response."""
        return LaplacePoint(self, to_phi(self.variance_parameters, psi), start)


class LaplacePoint:
    """The likelihood at one value of phi. Raises `LinAlgError` where the modes cannot be found, as on overflow."""

    def __init__(self, likelihood: LaplaceLikelihood, phi: Array, start: "LaplacePoint | None" = None) -> None:
        self.likelihood, self.phi, model, design = likelihood, phi, likelihood.model, likelihood.design
        self.gamma, self.alpha = phi[: likelihood.p], float(phi[-1])
        self.covariances = covariances(likelihood.variance_parameters, phi[likelihood.p : -1])
        """Each term's (d, d) whitened G."""
        # The symmetric root is continuous in G, where a Cholesky factor is not, so u carries over between points.
        self.root, self._inverse_root = np.zeros((2, len(design.values), len(design.values)))
        for columns, covariance in zip(design.term_columns, self.covariances, strict=True):
            variances, axes = np.linalg.eigh(covariance)
            sds = np.sqrt(np.maximum(variances, likelihood.response.smallest_sd**2))
            self.root[columns, columns], self._inverse_root[columns, columns] = axes * sds @ axes.T, axes / sds @ axes.T
        fixed = model.offset + likelihood.X @ self.gamma
        self._penalized = PenalizedLikelihood(model, design, fixed, self.root, self.alpha)
        with np.errstate(all="ignore"):  # a step too far may overflow; it is then turned down
            self.joint: Joint = self._penalized.maximum(*self._warm_start(start))
            self._is_canonical = likelihood.family.link.name in ("logit", "log") and self.alpha == 0
            self.weights: Array = self.joint.curvature
            """(N,) lme4's working weights."""
            if not self._is_canonical:
                self.weights = likelihood.family.weight(model.trials, self.joint.eta, self.alpha)
            self.cholesky = self._penalized.factor(self.weights)
        rising, self._rising_slope = likelihood.response.rising_sums(self.alpha)
        self.loglik = self.joint.penalized - self.cholesky.log_determinant / 2 + likelihood.response.constant + rising
        """The log-likelihood with every constant: minus half of lme4's deviance."""

    def _warm_start(self, start: "LaplacePoint | None") -> tuple[Array, BlockedCholesky | None]:
        """A guess at u, and a factor if the start's is near enough.

        The guess keeps b where the data settle it, and u where they say little.
        """
        design = self.likelihood.design
        if start is None:
            return np.zeros(design.q), None
        identity = np.eye(len(self.root))
        per_level = np.concatenate([[start.weights.sum() / factor.levels] * factor.width for factor in design.factors])
        weighted = per_level[:, None] * self.root
        to_new = np.linalg.solve(weighted @ self.root + identity, weighted @ start.root + identity)
        is_near = np.abs(to_new - identity).max() < _NEAR and start.likelihood is self.likelihood
        return design.scaled(to_new, start.joint.u), start.observed_cholesky if is_near else None

    @cached_property
    def observed_cholesky(self) -> BlockedCholesky:
        """The factor with the rows' curvatures for weights, which governs how the modes move."""
        return self.cholesky if self._is_canonical else self._penalized.factor(self.joint.curvature)

    @cached_property
    def psi(self) -> Array:
        return to_psi(self.likelihood.variance_parameters, self.phi)

    @property
    def cells(self) -> Array:
        return self.psi[self.likelihood.p : -1]

    @property
    def beta(self) -> Array:
        """(p,) the coefficients of the model's X."""
        return self.likelihood.basis @ self.gamma

    @property
    def theta(self) -> Array:
        """(t,) lme4's variance parameters."""
        return self.likelihood.variance_parameters.to_theta(self.cells)

    @property
    def size(self) -> float:
        return 1 / self.alpha if self.alpha > 0 else np.inf

    def random_part(self) -> Array:
        """(N,) Z b at the modes."""
        return self._penalized.to_rows(self.joint.u)

    def _to_terms(self) -> list[tuple[int, Array]]:
        """For each term, its factor's position and the matrix that takes a level's u to the term's b."""
        likelihood, design = self.likelihood, self.likelihood.design
        home = {term: k for k, factor in enumerate(design.factors) for term in factor.terms}
        maps = []
        for term, (basis, columns) in enumerate(
            zip(likelihood.variance_parameters.bases, design.term_columns, strict=True)
        ):
            root = self.root[columns, design.factors[home[term]].columns]
            maps.append((home[term], basis @ root * self.covariances[term].any()))
        return maps

    def term_modes(self) -> list[Array]:
        """Each term's (levels, d) conditional modes b, as lme4's `ranef` gives them."""
        u = self.likelihood.design.by_factor(self.joint.u)
        return [(to_b @ u[factor]).T for factor, to_b in self._to_terms()]

    @cached_property
    def _determinant_parts(self) -> tuple[Array, list[Array]]:
        """The (N,) conditional variances of eta, and each term's (d, d, levels) diagonal blocks K of Z'V^-1 Z.

        V is the working response's covariance, W^-1 + Z G Z'. The log determinant's gradient in G is the sum of K.
        """
        design, solved = self.likelihood.design, self.cholesky.solved_rows()
        by_term = {}
        for factor in design.factors:
            for term in factor.terms:
                columns = design.term_columns[term]
                weighted = design.values[columns] * self.weights
                times_root = np.array([[factor.by_level(z * values) for values in solved[columns]] for z in weighted])
                by_term[term] = self._inverse_root[columns, columns] @ times_root
        return np.einsum("dn,dn->n", self._penalized.A, solved), [by_term[term] for term in sorted(by_term)]

    def _alpha_scores(self) -> Array:
        """(N,) the derivatives in alpha of the rows' kernels."""
        mu = self.likelihood.family.link.inverse(self.joint.eta)
        excess = self.alpha * mu
        large = np.maximum(excess, _SERIES)
        closed_form = (np.log1p(large) - large / (1 + large)) / large**2
        at_zero = np.where(excess < _SERIES, 1 / 2 - excess * (2 / 3 - 3 / 4 * excess), closed_form)
        return mu * mu * at_zero - self.likelihood.model.y * self.weights

    @cached_property
    def phi_gradient(self) -> Array:
        """(P,) the log-likelihood's gradient in phi. Alpha's is 0 except for the negative binomial.

        The determinant moves with the modes, through the weights. One solve, for the adjoint, covers every parameter.
        """
        likelihood, design, joint = self.likelihood, self.likelihood.design, self.joint
        eta_variance, level_blocks = self._determinant_parts
        through_weights = eta_variance * likelihood.family.weight_slope(likelihood.model.trials, joint.eta, self.alpha)
        through_weights /= -2
        adjoint = self._penalized.to_rows(self.observed_cholesky.solve(self._penalized.to_effects(through_weights)))
        correction = through_weights - joint.curvature * adjoint
        scores, corrections = (design.by_factor(design.transposed @ by_row) for by_row in (joint.score, correction))
        products = np.zeros_like(self.root)
        for factor, score, corrected in zip(design.factors, scores, corrections, strict=True):
            products[factor.columns, factor.columns] = score @ (score + 2 * corrected).T
        by_cell = []
        for columns, blocks in zip(design.term_columns, level_blocks, strict=True):
            doubled = products[columns, columns] - blocks.sum(axis=2)
            by_cell.append((doubled + doubled.T - np.diag(doubled.diagonal())) / 2)
        by_alpha = 0.0
        if likelihood.family.has_size:
            by_determinant = self.weights @ (eta_variance * self.weights / 2 - adjoint * joint.score)
            by_alpha = self._alpha_scores().sum() + self._rising_slope + by_determinant
        return np.concatenate([(joint.score + correction) @ likelihood.X, lower_cells(by_cell), [by_alpha]])

    @property
    def gradient(self) -> Array:
        """(P,) the log-likelihood's gradient in psi."""
        return self.psi_derivatives(np.zeros((len(self.phi),) * 2))[0]

    def psi_derivatives(self, information: Array) -> tuple[Array, Array]:
        """The gradient and the information in psi, given the (P, P) information in phi."""
        identities = [np.eye(len(covariance)) for covariance in self.covariances]
        return in_factor_cells(identities, self.cells, self.phi_gradient, information)

    @cached_property
    def scoring_information(self) -> Array:
        """(P, P) a rough, positive information in phi, at no further evaluation.

        It is the working linear model's expected information, without its terms between levels or between blocks.
        """
        likelihood, p = self.likelihood, self.likelihood.p
        information, weighted = np.zeros((len(self.phi),) * 2), likelihood.X * self.weights[:, None]
        if p:
            cross = self._penalized.to_effects(weighted)
            information[:p, :p] = likelihood.X.T @ weighted - cross.T @ self.cholesky.solve(cross)
        eta_variance, level_blocks = self._determinant_parts
        first = p
        for blocks in level_blocks:
            columns, rows = np.triu_indices(len(blocks))
            products, copies = np.einsum("abl,cdl->abcd", blocks, blocks), np.where(rows == columns, 0.5, 1)
            a, b, term = rows[:, None], columns[:, None], slice(first, first + len(rows))
            paired = products[a, rows, b, columns] + products[a, columns, b, rows]
            information[term, term] = paired * copies * copies[:, None]
            first = term.stop
        residual_weights = self.weights * (1 - self.weights * eta_variance)
        information[-1, -1] = residual_weights @ residual_weights / (2 + 2 * self.alpha)
        return (information + information.T) / 2
