"""One likelihood, by adaptive Gauss-Hermite quadrature, for no random term, one factor, or two nested.

The effects are b = T Lambda u with u standard normal, so a variance of 0 is an ordinary point. The
parameters are psi = (gamma, the cells of Lambda, alpha): beta = T gamma for the model's orthogonalising
basis, and alpha = 1 / size. Units are worked through in blocks, so memory does not grow with the nodes.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pylme4gm.families import Array, rising_terms
from pylme4gm.likelihood import compiled
from pylme4gm.likelihood.alike import first_alike
from pylme4gm.likelihood.arrays import Model
from pylme4gm.likelihood.evaluation import Evaluation
from pylme4gm.likelihood.modes import Effects, dot
from pylme4gm.likelihood.moments import Moments, Sums, posterior_moments
from pylme4gm.likelihood.nesting import Block, Nesting, sorted_block
from pylme4gm.likelihood.placement import Centre, Placement, place
from pylme4gm.likelihood.posterior import Layout, Piece, Posterior, may_be_sharp
from pylme4gm.likelihood.rule import Rule, product_rule
from pylme4gm.likelihood.spread import Spread

_CHUNK_ROWS = 16_384  # for work at the modes
_PIECE_ROWS = (16_384, 2048, 512, 128)  # for work at the nodes, by the number of effects
# With this many groups to a unit, the outer posterior is near enough normal for half the nodes.
_MANY_GROUPS = 5
_CENTRING_NODES = 9
_CENTRED = 0.1  # on the last step to the outer posterior's mode, in its SDs


class Chunk:
    def __init__(self, block: Block, groups: slice, layout: Layout, constant: Array) -> None:
        self.block, self.groups = block, groups
        self.constant = block.by_unit(block.by_group(constant))
        parts = block.split(_PIECE_ROWS[len(block.Z)])
        self.pieces = [Piece(block=part, rows=rows, groups=groups, layout=layout) for rows, groups, part in parts]


class Likelihood:
    def __init__(self, model: Model, nesting: Nesting, spread: Spread, block: Block | None = None) -> None:
        self.model, self.nesting, self.spread = model, nesting, spread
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
        order = nesting.inner + nesting.outer
        widths = [model.terms[k].width for k in order]
        first = np.zeros(len(order), dtype=int)
        first[order] = np.cumsum([0, *widths])[:-1]
        terms, rows, columns = spread.cells
        inner = sum(widths[: len(nesting.inner)])
        self.layout = Layout(
            p=self.p, inner=inner, outer=sum(widths) - inner, rows=first[terms] + rows, columns=first[terms] + columns
        )
        self.d, self.units = len(block.Z), int(block.unit[-1]) + 1
        self._halved = len(self.nesting.outer) and nesting.group.max() >= _MANY_GROUPS * nesting.unit.max()

    @cached_property
    def chunks(self) -> list[Chunk]:
        return [
            Chunk(part, groups, self.layout, self.family.constant(part.y, part.trials))
            for _, groups, part in self.block.split(_CHUNK_ROWS)
        ]

    @cached_property
    def alike(self) -> Array | None:
        """For one intercept, each subject's first identical one, if enough of them repeat."""
        return first_alike(self.block) if self.model.has_one_intercept else None

    @cached_property
    def subjects(self) -> compiled.Subjects | None:
        """For the compiled kernel, if it is installed and covers this model."""
        kernel = compiled.library()
        if kernel is None or not self.model.has_one_intercept or self.family.link.name not in compiled.LINKS:
            return None
        return None if may_be_sharp(self.block) else compiled.Subjects(kernel, self.block, self.family, self.alike)

    def whitened(self, random: list[Array], count: int) -> Array:
        """(d, count) the terms' model matrices as the likelihood holds them."""
        columns = [(random[k] @ self.spread.bases[k]).T for k in self.nesting.inner + self.nesting.outer]
        return np.vstack([np.zeros((0, count)), *columns])

    def keeping(self, units: Array) -> "Likelihood":
        """Of the marked units alone, in the same parameters."""
        return Likelihood(self.model, self.nesting, self.spread, self.block.keeping(units))

    def rule(self, nodes: int, outer_nodes: int | None = None) -> Rule:
        if outer_nodes is None:
            outer_nodes = max(min(nodes, 3), (nodes + 1) // 2) if self._halved else nodes
        return product_rule(nodes, self.layout.inner, outer_nodes, self.layout.outer)

    @property
    def constant_gamma(self) -> Array:
        """The gamma that comes nearest to adding 1 to every row's eta."""
        return self.block.X.mean(axis=1)

    def parameters(self, beta: Array, theta: Array, size: float) -> Array:
        return np.concatenate([np.linalg.solve(self.model.basis, beta), self.spread.from_theta(theta), [1 / size]])

    def factor(self, psi: Array) -> Array:
        """(d, d) Lambda."""
        factor = np.zeros((self.d, self.d))
        factor[self.layout.rows, self.layout.columns] = psi[self.p : -1]
        return factor

    def at(self, psi: Array, start: Array | None = None) -> "Point":
        """`start` is a guess at the (d, groups) modes of u."""
        start = np.zeros((self.d, len(self.block.unit))) if start is None else start
        return Point(self, psi, start) if self.subjects is None else CompiledPoint(self, psi, start)


class Point:
    """The likelihood at one value of psi. Finding the modes is shared by every node count."""

    def __init__(self, likelihood: Likelihood, psi: Array, start: Array) -> None:
        self.likelihood, self.family, self.psi = likelihood, likelihood.family, psi
        self.gamma, self.cells, self.alpha = psi[: likelihood.p], psi[likelihood.p : -1], float(psi[-1])
        self.factor = likelihood.factor(psi)
        self._start = start
        self._evaluations: dict[int, list[Evaluation]] = {}
        self._logliks: dict[int, float] = {}

    @cached_property
    def _centres(self) -> list[Centre]:
        return [Centre(self._effects(chunk.block), self._start[:, chunk.groups]) for chunk in self.likelihood.chunks]

    def _effects(self, block: Block) -> Effects:
        return Effects(
            block=block,
            family=self.family,
            inner=self.likelihood.layout.inner,
            fixed=block.offset + self.gamma @ block.X,
            A=self.factor.T @ block.Z,
            alpha=self.alpha,
        )

    @cached_property
    def modes(self) -> Array:
        return np.concatenate([centre.modes for centre in self._centres], axis=1)

    def random_part(self) -> Array:
        """(N,) Z b at the modes, in the model's order."""
        block = self.likelihood.block
        result = np.empty(len(block.rows))
        result[block.rows] = dot(block.Z, (self.factor @ self.modes).take(block.group, axis=1))
        return result

    def _posteriors(self, chunk: Chunk, placement: Placement, rule: Rule, curved: bool) -> Iterator[Posterior]:
        for piece in chunk.pieces:
            yield Posterior(piece, self.family, self.alpha, placement.part(piece.rows, piece.groups), rule, curved)

    def _recentre(self, chunk: Chunk, centre: Centre) -> tuple[Placement, Array]:
        """Move the outer nodes to the mode of the outer posterior, with the inner effects integrated out.

        Each group's error in the joint mode adds up, so in a large site it is many SDs away. Also returns the
        (1 + d, 1 + d, k) map from the rule's (1, z) to that of the joint mode's placement.
        """
        layout, unit = self.likelihood.layout, chunk.block.unit
        outer = slice(1 + layout.inner, None)
        change = np.repeat(np.eye(1 + self.likelihood.d)[:, :, None], len(unit), axis=2)

        def moved() -> Placement:
            return place(centre.effects, np.einsum("dak,abk->dbk", centre.placement.u, change))

        rule, placement = self.likelihood.rule(_CENTRING_NODES, 1), centre.placement
        for _ in range(20):
            parts = [each.outer_step() for each in self._posteriors(chunk, placement, rule, True)]
            gradient, precision = (np.concatenate(part) for part in zip(*parts, strict=True))
            values, vectors = np.linalg.eigh(np.nan_to_num(precision))
            covariance = (vectors / np.maximum(values, 0.05)[:, None]) @ vectors.transpose(0, 2, 1)
            step = np.einsum("sab,sb->sa", covariance, gradient)
            change[outer, 0] += step[unit].T
            if not np.einsum("sa,sa->s", step, gradient).max() > _CENTRED**2:
                break
            placement = moved()
        root = np.linalg.cholesky(covariance[:, ::-1, ::-1])[:, ::-1, ::-1]
        change[outer, outer] = root[unit].transpose(1, 2, 0)
        return moved(), change

    @cached_property
    def _recentred(self) -> list[tuple[Placement, Array]]:
        return [self._recentre(*pair) for pair in zip(self.likelihood.chunks, self._centres, strict=True)]

    def _placement(self, k: int, nodes: int) -> tuple[Placement, Array | None]:
        """One node stays at the joint mode, which is Laplace's approximation."""
        return self._recentred[k] if self.likelihood.layout.outer and nodes > 1 else (self._centres[k].placement, None)

    def posteriors(self, nodes: int, curved: bool = False) -> Iterator[Posterior]:
        for k, chunk in enumerate(self.likelihood.chunks):
            yield from self._posteriors(chunk, self._placement(k, nodes)[0], self.likelihood.rule(nodes), curved)

    def moments(self, nodes: int, sums: Sums) -> Moments:
        return posterior_moments(self.posteriors(nodes), self.factor, sums, len(self.psi))

    @cached_property
    def _rising(self) -> list[Array]:
        """(3, s) for each chunk: the negative binomial's terms in alpha alone, with two derivatives."""
        blocks = [chunk.block for chunk in self.likelihood.chunks if self.alpha > 0]
        return [block.by_unit(block.by_group(np.array(rising_terms(block.y, self.alpha)))) for block in blocks]

    def size_scores(self) -> Array | float:
        """(groups,) the part of alpha's score that `Posterior.mean_scores` leaves out."""
        block = self.likelihood.block
        return block.by_group(rising_terms(block.y, self.alpha)[1]) if self.alpha > 0 else 0.0

    def unit_slopes(self, nodes: int) -> Iterator[Array]:
        """Each unit's (P, P) information, a block at a time."""
        twice, done = np.concatenate([each[2] for each in self._rising]) if self.alpha > 0 else None, 0
        for post in self.posteriors(nodes, curved=True):
            information = post.unit_information()
            if twice is not None:
                information[:, -1, -1] -= twice[done : done + len(information)]
            done += len(information)
            yield information

    def _chunk(self, k: int, nodes: int, information: bool, scores: bool) -> Evaluation:
        likelihood, chunk, centre = self.likelihood, self.likelihood.chunks[k], self._centres[k]
        block, layout, size = chunk.block, likelihood.layout, len(self.psi)
        placement, change = self._placement(k, nodes)
        logliks, means, pulls, total = [], [], [], np.zeros((size, size))
        for post in self._posteriors(chunk, placement, likelihood.rule(nodes), information):
            logliks.append(post.loglik)
            means.append(post.mean_scores)
            pulls.append(post.pull(self.factor))
            if information:
                total += post.information()
        loglik, own = np.concatenate(logliks) + chunk.constant, block.by_unit(np.concatenate(means, axis=1))
        if self.alpha > 0:
            loglik += self._rising[k][0]
            own[-1] += self._rising[k][1]
            total[-1, -1] -= self._rising[k][2].sum() * information
        gradient = own.sum(axis=1)
        if likelihood.d:
            pull = np.concatenate(pulls, axis=2)
            by_eta, by_row, by_alpha = centre.movement(
                pull if change is None else np.einsum("dbk,abk->dak", pull, change)
            )
            tail = np.vstack([block.Z[layout.rows] * by_row[layout.columns], by_alpha])
            gradient += np.concatenate([block.X @ by_eta, tail.sum(axis=1)])
            if scores:
                own += block.by_unit(block.by_group(np.vstack([block.X * by_eta, tail])))
        return Evaluation(logliks=loglik, gradient=gradient, information=total, scores=own.T[: None if scores else 0])

    def loglik(self, nodes: int) -> float:
        """Without the work of a gradient, unless that has been done."""
        if self._evaluations.get(nodes):
            return self._evaluations[nodes][0].loglik
        if nodes not in self._logliks:
            fixed = [chunk.constant for chunk in self.likelihood.chunks] + [each[0] for each in self._rising]
            self._logliks[nodes] = float(
                sum(each.sum() for each in [*fixed, *(post.loglik for post in self.posteriors(nodes))])
            )
        return self._logliks[nodes]

    def evaluate(self, nodes: int, information: bool = False, scores: bool = False) -> Evaluation:
        known = self._evaluations.setdefault(nodes, [])
        for each in known:
            if (each.information.any() or not information) and (each.scores.size or not scores):
                return each
        known.append(self._evaluate(nodes, information, scores))
        return known[-1]

    def _evaluate(self, nodes: int, information: bool, scores: bool) -> Evaluation:
        parts = [self._chunk(k, nodes, information, scores) for k in range(len(self._centres))]
        if len(parts) == 1:
            return parts[0]
        return Evaluation(
            logliks=np.concatenate([part.logliks for part in parts]),
            gradient=np.sum([part.gradient for part in parts], axis=0),
            information=np.sum([part.information for part in parts], axis=0),
            scores=np.concatenate([part.scores for part in parts]),
        )


class CompiledPoint(Point):
    """Modes, evaluations and moments come from the kernel. Posteriors are still numpy's, started at those modes."""

    def __init__(self, likelihood: Likelihood, psi: Array, start: Array) -> None:
        assert likelihood.subjects is not None
        self._at_modes = compiled.AtModes(likelihood.subjects, psi, start[0])
        self.modes = self._at_modes.modes[None]
        super().__init__(likelihood, psi, self.modes)

    def loglik(self, nodes: int) -> float:
        return self.evaluate(nodes).loglik

    def _evaluate(self, nodes: int, information: bool, scores: bool) -> Evaluation:
        return self._at_modes.evaluate(self.likelihood.rule(nodes), information, scores)

    def moments(self, nodes: int, sums: Sums) -> Moments:
        likelihood, at_modes = self.likelihood, self._at_modes
        if likelihood.alike is not None:  # subjects that are alike in the fit may be in different sums
            everyone = compiled.Subjects(at_modes.subjects.kernel, likelihood.block, self.family, None)
            at_modes = compiled.AtModes(everyone, self.psi, self.modes[0])
        return at_modes.moments(likelihood.rule(nodes), sums)


def saturated_loglik(model: Model, alpha: float) -> float:
    """The log-likelihood with each mean at its own response, from which a deviance is measured."""
    family = model.family
    ceiling = 1 - 1e-15 if family.is_binomial else math.inf
    eta = family.link.link(np.clip(model.y / np.maximum(model.trials, 1), 1e-15, ceiling))
    total = family.kernel(model.y, model.trials, eta, alpha)[0] + family.constant(model.y, model.trials)
    return float(total.sum() + (rising_terms(model.y, alpha)[0].sum() if alpha > 0 else 0))
