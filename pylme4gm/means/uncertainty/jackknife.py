"""The delete-one jackknife of a whole estimate, refit included, and its degrees of freedom."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, listing
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.likelihood.estimation.delete_one import DeleteOneFits, delete_one_fits
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.at_estimates import (
    exact_node_count,
    has_coarse_rule,
    likelihood_of,
    newton_search,
    point_at_estimates,
)
from pylme4gm.progress import stages

# From the likelihood's parameters to (K + 1, Q) estimates: without each unit's rows, and last with them all.
Estimator = Callable[[Array], Array]

_STEP = 0.1  # of a parameter's typical change, for the estimates' derivative in it


@dataclass(frozen=True)
class Freedom:
    """The jackknife's degrees of freedom. Units fall into strata, such as arms, each of which gives up one."""

    strata: Array
    """(Q, strata) whether a mean rests on each."""
    units: Array
    """How many units each stratum has."""

    @classmethod
    def within(cls, unit: Array, stratum: Array, by_mean: Array) -> "Freedom | None":
        """From the rows' units and strata, and each mean's stratum. None unless each unit keeps to one stratum."""
        if (parent := parents(unit, stratum)) is None:
            return None
        units = np.bincount(parent[np.unique(unit)], minlength=by_mean.max() + 1)
        return cls(by_mean[:, None] == np.arange(len(units)), units)

    @classmethod
    def of(cls, unit: Array, stratum: Array | None, count: int, by_mean: Array) -> "Freedom":
        """As `within`, or failing that with all `count` units as one stratum."""
        stratified = None if stratum is None else cls.within(unit, stratum, by_mean)
        return stratified or cls(np.ones((len(by_mean), 1), bool), np.array([count]))

    def take(self, means: Array) -> "Freedom":
        return Freedom(self.strata[means], self.units)

    def combined(self, members: sparse.csr_array) -> "Freedom":
        """That of combinations of the means, each a row of `members`."""
        return Freedom(abs(members) @ self.strata.astype(float) > 0, self.units)

    @property
    def of_means(self) -> Array:
        """(Q,) each mean's degrees of freedom."""
        return self.strata @ np.maximum(self.units - 1, 0)

    def across(self, means: Sequence[int] | Array) -> int:
        """The degrees of freedom of a contrast among these means."""
        return int(self.strata[means].any(axis=0) @ np.maximum(self.units - 1, 0))

    def are_independent(self, means: Array) -> bool:
        """Whether no two of these means rest on the same units."""
        return bool(self.strata[means].sum(axis=0).max() == 1)


def without_each(denominator: Array) -> Callable[..., Array]:
    """The function from a numerator's (K, Q) totals by unit to the (K + 1, Q) ratios that an Estimator returns.

    `denominator` has the same shape. The function's second argument is added to the numerators.
    """

    def leaving_out(totals: Array) -> Array:
        whole = totals.sum(axis=0)
        return np.concatenate([whole - totals, [whole]])

    rest = leaving_out(denominator)
    rest[rest <= 1e-9 * rest[-1]] = np.nan
    return lambda numerator, added=0: (leaving_out(numerator) + added) / rest


def unit_totals(unit: Array, cell: Array, values: Array, units: int, cells: int) -> Array:
    """(units, cells) the sums of the rows' values."""
    return np.bincount(unit * cells + cell, values, units * cells).reshape(units, cells)


@per_fit
def _refits(fit: FittedModel, clusters: bytes) -> DeleteOneFits:
    """The parameters without each cluster, which every estimate shares. `clusters` has each unit's, as intp's bytes."""
    with stages() as stage:
        stage("Jackknife")
        return delete_one_fits(
            newton_search(fit),
            point_at_estimates(fit),
            fit.nodes,
            np.frombuffer(clusters, np.intp),
            lambda done, total: stage(f"Jackknife: refit {done + 1} of {total}"),
            exact_nodes=None if has_coarse_rule(fit) else exact_node_count(fit),
        )


class Jackknife:
    """The delete-one jackknife of `width` estimates from a fit with scores.

    `cluster` (N,) gives each fitted row's unit among `names`. A unit with no fitted row leaves the fit as it is.
    """

    def __init__(self, fit: FittedModel, cluster: Array, names: Sequence[object], width: int) -> None:
        if len(names) * width > limits.CELLS:
            raise DataError(
                f"The jackknife of {width:,} means over {len(names):,} units needs over {limits.CELLS:,} cells. Ask "
                "for fewer means."
            )
        self.fit, self.names = fit, names
        self._present, place = np.unique(cluster, return_inverse=True)
        cluster_of_unit = parents(likelihood_of(fit).nesting.unit, place)
        assert cluster_of_unit is not None
        self._refits = _refits(fit, cluster_of_unit.tobytes()) if len(self._present) > 1 else None

    @property
    def warnings(self) -> list[str]:
        if self._refits is None or not self._refits.failed:
            return []
        names = listing(self.names[self._present[unit]] for unit in self._refits.failed)
        return [
            f"The jackknife's refit did not converge without {names}. Those replicates are kept where the search "
            "stopped, so the standard errors may be off. Simplify the model."
        ]

    def replicates(self, estimator: Estimator, is_linear: bool = True) -> tuple[Array, Array]:
        """The (Q,) estimates, and (K, Q) deviations whose cross product is their covariance.

        The estimator is evaluated at each long step of the parameters. Over the short ones it is taken as linear,
        unless `is_linear` is False.
        """
        whole, refits, search = estimator(point_at_estimates(self.fit).psi), self._refits, newton_search(self.fit)
        if refits is None:
            return whole[-1], np.full(whole[:-1].shape, np.nan)
        values = whole[:-1].copy()

        def at(step: Array) -> Array:
            return estimator(search.to_psi(np.maximum(refits.centre + step, search.lower)))

        long = refits.long if is_linear else list(range(len(refits.steps)))
        stepped = np.setdiff1d(np.arange(len(refits.steps)), long)
        with stages() as stage:
            for done, unit in enumerate(long):
                stage(f"Jackknife: replicate {done + 1} of {len(long)}")
                values[self._present[unit]] = at(refits.steps[unit])[self._present[unit]]
            if len(stepped):
                rows, steps = self._present[stepped], refits.steps[stepped]
                is_interior = np.array_equal(search.to_x(point_at_estimates(self.fit).psi), refits.centre)
                centre = (whole if is_interior else at(np.zeros(len(refits.centre))))[rows]
                for k, size in enumerate(_STEP * np.sqrt(np.mean(steps**2, axis=0))):
                    stage(f"Jackknife: parameter {k + 1} of {steps.shape[1]}")
                    if size > 0:
                        values[rows] += (at(size * np.eye(steps.shape[1])[k])[rows] - centre) * (
                            steps[:, k, None] / size
                        )
        count = len(values)
        return whole[-1], (values - values.mean(axis=0)) * np.sqrt((count - 1) / count)
