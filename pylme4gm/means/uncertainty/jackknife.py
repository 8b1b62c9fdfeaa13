"""The delete-one jackknife of a whole estimate, refit included, and its degrees of freedom."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, listing
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.likelihood.estimation.delete_one import DeleteOneFits, delete_one_fits
from pylme4gm.model.inference import Inference
from pylme4gm.model.integrated import Integrated
from pylme4gm.model.structures import WITH_SCORES
from pylme4gm.progress import stages

# From the likelihood's parameters to (K + 1, Q) estimates: without each unit's rows, and last with them all.
Estimator = Callable[[Array], Array]

_STEP = 0.1  # of a parameter's typical change, for the estimates' derivative in it


@dataclass(frozen=True)
class Freedom:
    """Units fall into strata, such as arms, each of which gives up one degree of freedom."""

    stratum: Array
    """(Q,) that of each mean."""
    units: Array
    """How many units each stratum has."""

    @classmethod
    def of(cls, unit: Array, stratum: Array | None, count: int, by_mean: Array) -> "Freedom":
        """Rows have a `unit` and a `stratum`. Unless each unit keeps to one stratum, all are taken as one."""
        parent = None if stratum is None else parents(unit, stratum)
        if parent is None:
            return cls(np.zeros(len(by_mean), dtype=np.intp), np.array([count]))
        return cls(by_mean, np.bincount(parent[np.unique(unit)], minlength=by_mean.max() + 1))

    @property
    def of_means(self) -> Array:
        return self.units[self.stratum] - 1

    def across(self, means: Sequence[int] | Array) -> int:
        return int(sum(self.units[stratum] - 1 for stratum in set(self.stratum[means].tolist())))


def with_scores(inference: Inference, asked_by: str) -> Integrated:
    if not isinstance(inference, Integrated):
        raise DataError(f"{asked_by} needs a model with no random term, or with {WITH_SCORES}. Simplify the model.")
    return inference


def without_each(numerator: Array, denominator: Array) -> Array:
    """From (K, Q) totals by unit to the (K + 1, Q) ratios that an Estimator returns."""
    top, bottom = numerator.sum(axis=0), denominator.sum(axis=0)
    rest = bottom - denominator
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.concatenate([(top - numerator) / np.where(rest > 1e-9 * bottom, rest, np.nan), [top / bottom]])


def unit_totals(unit: Array, cell: Array, values: Array, units: int, cells: int) -> Array:
    return np.bincount(unit * cells + cell, values, units * cells).reshape(units, cells)


class Jackknife:
    """`cluster` (N,) gives each fitted row's unit among `names`. A unit with no fitted row leaves the fit as it is."""

    def __init__(self, inference: Integrated, cluster: Array, names: Sequence[object], width: int) -> None:
        if len(names) * width > limits.CELLS:
            raise DataError(
                f"The jackknife of {width:,} means over {len(names):,} units needs over {limits.CELLS:,} cells. Ask "
                "for fewer means."
            )
        self.inference, self.names = inference, names
        self._present, place = np.unique(cluster, return_inverse=True)
        of_unit = parents(inference.nesting.unit, place)
        assert of_unit is not None
        self._deletions = self._refits(of_unit) if len(self._present) > 1 else None

    def _refits(self, of_unit: Array) -> DeleteOneFits:
        inference, key = self.inference, of_unit.tobytes()
        if key not in inference.deletions:
            with stages() as stage:
                stage("Jackknife")
                inference.deletions[key] = delete_one_fits(
                    inference.search,
                    inference.point,
                    inference.own_nodes,
                    of_unit,
                    lambda done, total: stage(f"Jackknife: refit {done + 1} of {total}"),
                    exact_nodes=None if inference.is_coarse else inference.nodes,
                )
        return inference.deletions[key]

    @property
    def warnings(self) -> list[str]:
        if self._deletions is None or not self._deletions.failed:
            return []
        names = listing(self.names[self._present[unit]] for unit in self._deletions.failed)
        return [
            f"The jackknife's refit did not converge without {names}. Those replicates are kept where the search "
            "stopped, so the standard errors may be off. Simplify the model."
        ]

    def replicates(self, estimator: Estimator) -> tuple[Array, Array]:
        """The (Q,) estimates, and (K, Q) deviations whose cross product is their covariance."""
        whole, found, search = estimator(self.inference.point.psi), self._deletions, self.inference.search
        if found is None:
            return whole[-1], np.full(whole[:-1].shape, np.nan)
        values = whole[:-1].copy()

        def at(step: Array) -> Array:
            return estimator(search.to_psi(np.maximum(found.centre + step, search.lower)))

        stepped = np.setdiff1d(np.arange(len(found.steps)), found.long)
        with stages() as stage:
            for done, unit in enumerate(found.long):
                stage(f"Jackknife: replicate {done + 1} of {len(found.long)}")
                values[self._present[unit]] = at(found.steps[unit])[self._present[unit]]
            if len(stepped):
                rows, steps = self._present[stepped], found.steps[stepped]
                inside = np.array_equal(search.to_x(self.inference.point.psi), found.centre)
                centre = (whole if inside else at(np.zeros(len(found.centre))))[rows]
                for k, size in enumerate(_STEP * np.sqrt(np.mean(steps**2, axis=0))):
                    stage(f"Jackknife: parameter {k + 1} of {steps.shape[1]}")
                    if size > 0:
                        values[rows] += (at(size * np.eye(steps.shape[1])[k])[rows] - centre) * (
                            steps[:, k, None] / size
                        )
        count = len(values)
        return whole[-1], (values - values.mean(axis=0)) * np.sqrt((count - 1) / count)
