"""The marginal likelihood, by adaptive Gauss-Hermite quadrature, for no random term, one factor, or two nested.

The effects are b = T Lambda u with u standard normal, so a variance of 0 is an ordinary point. The
P parameters are psi = (gamma, the cells of Lambda, alpha), where beta = `ModelArrays.basis` gamma and alpha = 1 / size.
Units are worked through in blocks, so memory does not grow with the nodes. See docs/methods.md, "Fitting".
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.families import rising_terms
from pylme4gm.likelihood.design.identical_subjects import first_identical
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.nesting import Block, Nesting, sorted_block
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.quadrature import c_kernel
from pylme4gm.likelihood.quadrature.adaptive_nodes import AdaptedNodes, NormalApproximation, adapt_nodes
from pylme4gm.likelihood.quadrature.conditional_modes import JointDensity, dot
from pylme4gm.likelihood.quadrature.evaluation import Evaluation
from pylme4gm.likelihood.quadrature.gauss_hermite import Rule, product_rule
from pylme4gm.likelihood.quadrature.posterior import ParameterLayout, Piece, Posterior, may_be_sharp
from pylme4gm.likelihood.quadrature.posterior_moments import Moments, WeightedSums, posterior_moments

_CHUNK_ROWS = 16_384  # rows at a time, for work at the modes
_PIECE_ROWS = (16_384, 2048, 512, 128)  # the same for work at the nodes, by the number of effects
# With this many groups to a unit, the outer posterior is near enough normal for half the nodes.
_MANY_GROUPS = 5
_CENTRING_NODES = 9  # inner nodes, in the search for the outer posterior's mode
_CENTRED = 0.1  # on the last step to the outer posterior's mode, in its SDs


class Chunk:
    """A block whose modes are found together, and the smaller pieces in which it is integrated.

    `groups` is its place among the likelihood's groups. `constant` is each row's log density term that has no
    parameter, and is kept by unit.
    """

    def __init__(self, block: Block, groups: slice, layout: ParameterLayout, constant: Array) -> None:
        self.block, self.groups = block, groups
        self.constant = block.by_unit(block.by_group(constant))
        splits = block.split(_PIECE_ROWS[len(block.Z)])
        self.pieces = [Piece(block=subset, rows=rows, groups=groups, layout=layout) for rows, groups, subset in splits]


class Likelihood:
    """A model's likelihood as a function of psi, which `at` evaluates. It has d effects and K = `units` units.

    `block` gives other rows than the model's, to be evaluated in the same parameters.
    """

    def __init__(
        self, model: ModelArrays, nesting: Nesting, variance_parameters: VarianceParameters, block: Block | None = None
    ) -> None:
        self.model, self.nesting, self.variance_parameters = model, nesting, variance_parameters
        self.family, self.p = model.family, len(model.names)
        self.block = block = block or sorted_block(
            group=nesting.group,
            unit=nesting.unit,
            X=model.X,
            Z=self.whitened([term.values for term in model.terms], len(model.y)),
            y=model.y,
            trials=model.trials,
            offset=model.offset,
            basis=model.basis,
        )
        # The terms' factors lie along the diagonal of one Lambda, with the inner terms first.
        order = nesting.inner + nesting.outer
        widths = [model.terms[k].width for k in order]
        starts = np.zeros(len(order), dtype=int)
        starts[order] = np.cumsum([0, *widths])[:-1]
        terms, rows, columns = variance_parameters.cells
        inner = sum(widths[: len(nesting.inner)])
        rows, columns = starts[terms] + rows, starts[terms] + columns
        self.layout = ParameterLayout(p=self.p, inner=inner, outer=sum(widths) - inner, rows=rows, columns=columns)
        self.d, self.units = len(block.Z), int(block.unit[-1]) + 1
        self._halves_outer_nodes = len(self.nesting.outer) and nesting.group.max() >= _MANY_GROUPS * nesting.unit.max()

    @cached_property
    def chunks(self) -> list[Chunk]:
        return [
            Chunk(block, groups, self.layout, self.family.constant(block.y, block.trials))
            for _, groups, block in self.block.split(_CHUNK_ROWS)
        ]

    @cached_property
    def representatives(self) -> Array | None:
        """(k,) each subject's first identical one. None unless the model has one intercept and many subjects repeat."""
        return first_identical(self.block) if self.model.has_one_intercept else None

    @cached_property
    def subjects(self) -> c_kernel.Subjects | None:
        """The data as the C kernel reads them. None if it is not built or does not cover this model."""
        kernel = c_kernel.library()
        if kernel is None or not self.model.has_one_intercept or self.family.link.name not in c_kernel.LINKS:
            return None
        return (
            None
            if may_be_sharp(self.block)
            else c_kernel.Subjects(kernel, self.block, self.family, self.representatives)
        )

    def whitened(self, random: list[Array], count: int) -> Array:
        """(d, count) Z for any `count` rows, from each term's model matrix: whitened, with the inner columns first."""
        columns = [(random[k] @ self.variance_parameters.bases[k]).T for k in self.nesting.inner + self.nesting.outer]
        return np.vstack([np.zeros((0, count)), *columns])

    def keeping(self, units: Array) -> "Likelihood":
        """The likelihood of the units that the (K,) mask marks, in the same parameters."""
        return Likelihood(self.model, self.nesting, self.variance_parameters, self.block.keeping(units))

    def rule(self, nodes: int, outer_nodes: int | None = None) -> Rule:
        """The product rule with `nodes` for each inner effect, and by default as many or half for each outer one."""
        if outer_nodes is None:
            outer_nodes = max(min(nodes, 3), (nodes + 1) // 2) if self._halves_outer_nodes else nodes
        return product_rule(nodes, self.layout.inner, outer_nodes, self.layout.outer)

    @property
    def constant_gamma(self) -> Array:
        """(p,) the gamma that comes nearest to adding 1 to every row's eta."""
        return self.block.X.mean(axis=1)

    def parameters(self, beta: Array, theta: Array, size: float) -> Array:
        """(P,) psi for lme4's beta and theta. `size` is infinite except for the negative binomial."""
        return np.concatenate(
            [np.linalg.solve(self.model.basis, beta), self.variance_parameters.from_theta(theta), [1 / size]]
        )

    def factor(self, psi: Array) -> Array:
        """(d, d) the Cholesky factor Lambda of all the whitened effects."""
        factor = np.zeros((self.d, self.d))
        factor[self.layout.rows, self.layout.columns] = psi[self.p : -1]
        return factor

    def at(self, psi: Array, start: Array | None = None) -> "Point":
        """The likelihood at psi. `start` is a guess at the (d, k) modes of u."""
        start = np.zeros((self.d, len(self.block.unit))) if start is None else start
        return Point(self, psi, start) if self.subjects is None else CompiledPoint(self, psi, start)


class Point:
    """The likelihood at one value of psi. The modes are found once, and results are kept for each node count."""

    def __init__(self, likelihood: Likelihood, psi: Array, start: Array) -> None:
        self.likelihood, self.family, self.psi = likelihood, likelihood.family, psi
        self.gamma, self.cells, self.alpha = psi[: likelihood.p], psi[likelihood.p : -1], float(psi[-1])
        self.factor = likelihood.factor(psi)
        self._start = start
        self._evaluations: dict[int, list[Evaluation]] = {}
        self._logliks: dict[int, float] = {}

    @cached_property
    def _approximations(self) -> list[NormalApproximation]:
        chunks = self.likelihood.chunks
        return [NormalApproximation(self._joint_density(chunk.block), self._start[:, chunk.groups]) for chunk in chunks]

    def _joint_density(self, block: Block) -> JointDensity:
        return JointDensity(
            block=block,
            family=self.family,
            inner=self.likelihood.layout.inner,
            fixed=block.offset + self.gamma @ block.X,
            A=self.factor.T @ block.Z,
            alpha=self.alpha,
        )

    @cached_property
    def modes(self) -> Array:
        """(d, k) the conditional modes of u."""
        return np.concatenate([approximation.modes for approximation in self._approximations], axis=1)

    def random_part(self) -> Array:
        """(N,) Z b at the modes, in the model's order."""
        block = self.likelihood.block
        by_row = np.empty(len(block.rows))
        by_row[block.rows] = dot(block.Z, (self.factor @ self.modes).take(block.group, axis=1))
        return by_row

    def _posteriors(self, chunk: Chunk, adapted: AdaptedNodes, rule: Rule, curvatures: bool) -> Iterator[Posterior]:
        for piece in chunk.pieces:
            yield Posterior(piece, self.family, self.alpha, adapted.part(piece.rows, piece.groups), rule, curvatures)

    def _recentre(self, chunk: Chunk, approximation: NormalApproximation) -> tuple[AdaptedNodes, Array]:
        """Nodes centred and scaled at the mode of the outer posterior, with the inner effects integrated out.

        The joint mode will not serve: each group's error in it adds up, so in a large site it is many SDs away. Also
        returns the (1 + d, 1 + d, k) map from the rule's (1, z) to that of the nodes at the joint mode.
        """
        unit, outer = chunk.block.unit, slice(1 + self.likelihood.layout.inner, None)
        z_map = np.repeat(np.eye(1 + self.likelihood.d)[:, :, None], len(unit), axis=2)

        def mapped_nodes() -> AdaptedNodes:
            return adapt_nodes(approximation.joint, np.einsum("dak,abk->dbk", approximation.nodes.u, z_map))

        rule, adapted = self.likelihood.rule(_CENTRING_NODES, 1), approximation.nodes
        for _ in range(20):
            by_piece = [posterior.outer_derivatives() for posterior in self._posteriors(chunk, adapted, rule, True)]
            gradient, precision = map(np.concatenate, zip(*by_piece, strict=True))
            eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(precision))
            covariance = (vectors / np.maximum(eigenvalues, 0.05)[:, None]) @ vectors.transpose(0, 2, 1)
            step = np.einsum("sab,sb->sa", covariance, gradient)
            z_map[outer, 0] += step[unit].T
            if not np.einsum("sa,sa->s", step, gradient).max() > _CENTRED**2:
                break
            adapted = mapped_nodes()
        upper_root = np.linalg.cholesky(covariance[:, ::-1, ::-1])[:, ::-1, ::-1]
        z_map[outer, outer] = upper_root[unit].transpose(1, 2, 0)
        return mapped_nodes(), z_map

    @cached_property
    def _recentred(self) -> list[tuple[AdaptedNodes, Array]]:
        return [self._recentre(*pair) for pair in zip(self.likelihood.chunks, self._approximations, strict=True)]

    def _nodes(self, index: int, nodes: int) -> tuple[AdaptedNodes, Array | None]:
        """A chunk's adapted nodes, with the map from `_recentre` if they were moved.

        A single node stays at the joint mode, which is Laplace's approximation.
        """
        is_moved = self.likelihood.layout.outer and nodes > 1
        return self._recentred[index] if is_moved else (self._approximations[index].nodes, None)

    def posteriors(self, nodes: int, curvatures: bool = False) -> Iterator[Posterior]:
        """The posterior of each piece of the data in turn. Their information can be had only with `curvatures`."""
        for index, chunk in enumerate(self.likelihood.chunks):
            yield from self._posteriors(chunk, self._nodes(index, nodes)[0], self.likelihood.rule(nodes), curvatures)

    def moments(self, nodes: int, sums: WeightedSums) -> Moments:
        """The posterior moments of weighted sums of the rows' means."""
        return posterior_moments(self.posteriors(nodes), self.factor, sums, len(self.psi))

    @cached_property
    def _rising(self) -> list[Array]:
        """(3, s) for each chunk, the negative binomial's terms in alpha alone with two derivatives; else empty."""
        blocks = [chunk.block for chunk in self.likelihood.chunks if self.alpha > 0]
        return [block.by_unit(block.by_group(np.array(rising_terms(block.y, self.alpha)))) for block in blocks]

    def size_scores(self) -> Array | float:
        """(k,) the part of alpha's score that `Posterior.mean_scores` leaves out."""
        block = self.likelihood.block
        return block.by_group(rising_terms(block.y, self.alpha)[1]) if self.alpha > 0 else 0.0

    def unit_information(self, nodes: int) -> Iterator[Array]:
        """The units' (s, P, P) observed information, a piece at a time."""
        alpha_hessians = np.concatenate([terms[2] for terms in self._rising]) if self.alpha > 0 else None
        first = 0
        for posterior in self.posteriors(nodes, curvatures=True):
            information = posterior.unit_information()
            if alpha_hessians is not None:
                information[:, -1, -1] -= alpha_hessians[first : first + len(information)]
            first += len(information)
            yield information

    def _evaluate_chunk(self, index: int, nodes: int, information: bool, scores: bool) -> Evaluation:
        """One chunk's evaluation: the quadrature, then the terms in alpha alone, then the nodes' movement."""
        likelihood, chunk = self.likelihood, self.likelihood.chunks[index]
        block, layout = chunk.block, likelihood.layout
        adapted, z_map = self._nodes(index, nodes)
        piece_logliks, piece_scores, piece_moments, observed = [], [], [], np.zeros((len(self.psi),) * 2)
        for posterior in self._posteriors(chunk, adapted, likelihood.rule(nodes), information):
            piece_logliks.append(posterior.loglik)
            piece_scores.append(posterior.mean_scores)
            piece_moments.append(posterior.gradient_moments(self.factor))
            if information:
                observed += posterior.information()
        logliks = np.concatenate(piece_logliks) + chunk.constant
        unit_scores = block.by_unit(np.concatenate(piece_scores, axis=1))
        if self.alpha > 0:
            logliks += self._rising[index][0]
            unit_scores[-1] += self._rising[index][1]
            observed[-1, -1] -= self._rising[index][2].sum() * information
        gradient = unit_scores.sum(axis=1)
        if likelihood.d:
            moments = np.concatenate(piece_moments, axis=2)
            moments = moments if z_map is None else np.einsum("dbk,abk->dak", moments, z_map)
            by_eta, by_A, by_alpha = self._approximations[index].gradient_correction(moments)
            by_cells_and_alpha = np.vstack([block.Z[layout.rows] * by_A[layout.columns], by_alpha])
            gradient += np.concatenate([block.X @ by_eta, by_cells_and_alpha.sum(axis=1)])
            if scores:
                unit_scores += block.by_unit(block.by_group(np.vstack([block.X * by_eta, by_cells_and_alpha])))
        unit_scores = unit_scores.T[: None if scores else 0]
        return Evaluation(logliks=logliks, gradient=gradient, information=observed, scores=unit_scores)

    def loglik(self, nodes: int) -> float:
        """The log-likelihood with every constant, without the work of a gradient."""
        if self._evaluations.get(nodes):
            return self._evaluations[nodes][0].loglik
        if nodes not in self._logliks:
            without_eta = [chunk.constant for chunk in self.likelihood.chunks] + [terms[0] for terms in self._rising]
            integrals = [posterior.loglik for posterior in self.posteriors(nodes)]
            self._logliks[nodes] = float(sum(terms.sum() for terms in without_eta + integrals))
        return self._logliks[nodes]

    def evaluate(self, nodes: int, information: bool = False, scores: bool = False) -> Evaluation:
        """The log-likelihood and its gradient with this many nodes, and the information and scores if asked for."""
        cached = self._evaluations.setdefault(nodes, [])
        for evaluation in cached:
            if (evaluation.information.any() or not information) and (evaluation.scores.size or not scores):
                return evaluation
        cached.append(self._evaluate(nodes, information, scores))
        return cached[-1]

    def _evaluate(self, nodes: int, information: bool, scores: bool) -> Evaluation:
        by_chunk = [
            self._evaluate_chunk(index, nodes, information, scores) for index in range(len(self._approximations))
        ]
        if len(by_chunk) == 1:
            return by_chunk[0]
        return Evaluation(
            logliks=np.concatenate([chunk.logliks for chunk in by_chunk]),
            gradient=np.sum([chunk.gradient for chunk in by_chunk], axis=0),
            information=np.sum([chunk.information for chunk in by_chunk], axis=0),
            scores=np.concatenate([chunk.scores for chunk in by_chunk]),
        )


class CompiledPoint(Point):
    """A point whose modes, evaluations and moments come from the C kernel.

    Its posteriors are still numpy's, started at those modes.
    """

    def __init__(self, likelihood: Likelihood, psi: Array, start: Array) -> None:
        assert likelihood.subjects is not None
        self._at_modes = c_kernel.AtModes(likelihood.subjects, psi, start[0])
        self.modes = self._at_modes.modes[None]
        super().__init__(likelihood, psi, self.modes)

    def loglik(self, nodes: int) -> float:
        return self.evaluate(nodes).loglik

    def _evaluate(self, nodes: int, information: bool, scores: bool) -> Evaluation:
        return self._at_modes.evaluate(self.likelihood.rule(nodes), information, scores)

    def moments(self, nodes: int, sums: WeightedSums) -> Moments:
        likelihood, at_modes = self.likelihood, self._at_modes
        if likelihood.representatives is not None:  # subjects that are identical in the fit may be in different sums
            everyone = c_kernel.Subjects(at_modes.subjects.kernel, likelihood.block, self.family, None)
            at_modes = c_kernel.AtModes(everyone, self.psi, self.modes[0])
        return at_modes.moments(likelihood.rule(nodes), sums)

    def predict(self, nodes: int, subject: Array, X: Array, fixed: Array, covariance: Array) -> Array:
        """(4, M) single rows' posterior moments, as `c_kernel.AtModes.predict` describes them."""
        return self._at_modes.predict(self.likelihood.rule(nodes), subject, X, fixed, covariance)


def saturated_loglik(model: ModelArrays, alpha: float) -> float:
    """The log-likelihood with each mean at its own response, from which a deviance is measured."""
    family = model.family
    largest_mean = 1 - 1e-15 if family.is_binomial else math.inf
    eta = family.link.link(np.clip(model.y / np.maximum(model.trials, 1), 1e-15, largest_mean))
    densities = family.kernel(model.y, model.trials, eta, alpha)[0] + family.constant(model.y, model.trials)
    return float(densities.sum() + (rising_terms(model.y, alpha)[0].sum() if alpha > 0 else 0))
