"""Sequential regression: filling in dropouts from those who stayed, without trusting the model's correlation.

For a target visit T, within an arm, and for t from T - 1 back to the first visit: among the subjects still in the
trial after t, regress the completed response at T on 1, its posterior mean given the responses up to t, the response
at t, and m_a. Those last seen at t take the prediction. See "The sequential estimator" in docs/trials.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import chosen
from pylme4gm.trial.completion import posterior_means
from pylme4gm.trial.trial_rows import Trial

FEWEST_STAYERS = 10  # to regress on; with fewer, the dropouts keep their posterior mean
# The regressors are nearly collinear, so a small trial's estimate curves as the parameters move. Up to this many
# subjects, each jackknife replicate is computed at its own parameters, and not along a tangent.
FEW_SUBJECTS = 200
_COLLINEAR = 1e-6  # a combination of the regressors that varies by less than this share of their size is dropped
_RIDGE = 1e-9  # for a regression that loses a direction along with one unit


def regressed_rows(trial: Trial) -> Array:
    """(M,) the rows after dropout whose arm kept enough subjects after that visit for a regression.

    With visits, the target rows are each subject's V in turn.
    """
    last, arm = trial.last_visit[:: trial.visits], trial.arm[:: trial.visits]
    leaving = np.bincount(arm * (trial.visits + 1) + last + 1, minlength=len(trial.arms) * (trial.visits + 1))
    staying = np.bincount(arm)[:, None] - leaving.reshape(len(trial.arms), -1).cumsum(axis=1)
    is_regressed = (last >= 0) & (staying[arm, last + 1] >= FEWEST_STAYERS)
    return (is_regressed[:, None] & (np.arange(trial.visits) > last[:, None])).ravel()


def _orthonormal(regressors: Array, stayers: slice) -> Array:
    """(n, r) a constant and the (3, n) regressors, in a basis that is orthonormal over the stayers."""
    count = regressors[:, stayers].shape[1]
    centre = regressors[:, stayers].sum(axis=1, keepdims=True) / count
    centred = (regressors - centre) / np.where(centre > 0, centre, 1)  # none is negative, so its mean is its size
    squares, directions = np.linalg.eigh(centred[:, stayers] @ centred[:, stayers].T)
    kept = squares > count * _COLLINEAR**2
    basis = np.full((centred.shape[1], 1 + kept.sum()), count**-0.5)
    basis[:, 1:] = centred.T @ (directions[:, kept] / squares[kept] ** 0.5)
    return basis


@dataclass(frozen=True)
class _Arm:
    """The n subjects of an arm who were ever seen, in order of their last visit, in k independent units."""

    subjects: Array
    starts: Array
    """(V + 1,) where those last seen at each visit begin."""
    unit: Array
    """(n,) from 0 to k - 1."""
    clusters: Array
    """(k,) each unit's place among the trial's."""

    def leavers(self, visit: int) -> slice:
        return slice(self.starts[visit], self.starts[visit + 1])

    def by_unit(self, values: Array, subjects: slice) -> Array:
        """(k + 1, ...) each unit's total of the values of these subjects. The last row, of no unit, is 0."""
        unit, shape = self.unit[subjects], (len(self.clusters) + 1, *values.shape[1:])
        if len(self.clusters) == len(self.unit):
            totals = np.zeros(shape)
            totals[unit] = values
            return totals
        indicator = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))), shape=(shape[0], len(unit)))
        return (indicator @ values.reshape(len(unit), -1)).reshape(shape)

    def solved(self, X: Array, stayers: slice, moments: Array) -> Array:
        """(k + 1, r) the coefficients without each unit, from its X'y. With all units, X'X is the identity."""
        if len(self.clusters) == len(self.unit):  # Sherman and Morrison's formula
            x = self.by_unit(X[stayers], stayers)
            leverage = np.einsum("kr,kr->k", x, x)
            return moments + x * (np.einsum("kr,kr->k", x, moments) / (1 + _RIDGE - leverage))[:, None]
        lost = self.by_unit(X[stayers, :, None] * X[stayers, None, :], stayers)
        return np.linalg.solve((1 + _RIDGE) * np.eye(X.shape[1]) - lost, moments[:, :, None])[:, :, 0]


def _arm(trial: Trial, code: int, last: Array) -> _Arm:
    subjects = np.flatnonzero((trial.arm[:: trial.visits] == code) & (last >= 0))
    subjects = subjects[np.argsort(last[subjects], kind="stable")]
    clusters, unit = np.unique(trial.cluster[:: trial.visits][subjects], return_inverse=True)
    return _Arm(subjects, np.searchsorted(last[subjects], np.arange(trial.visits + 1)), unit, clusters)


class _Step(NamedTuple):
    """One regression's predictions."""

    leavers: slice
    X: Array
    """(leavers, r)"""
    coefficients: Array
    """(k + 1, r) without each unit."""


def _totals(arm: _Arm, response: Array, steps: list[_Step], columns: Array, subjects: slice) -> Array:
    """(k + 1, c) the sums of the (n, c) `columns` times the completed response, over these subjects less each unit.

    The leavers of `steps` take their predictions, which are linear in the coefficients without that unit.
    """
    fixed, without_own_unit, predicted = response.copy(), response.copy(), np.zeros(1)
    for leavers, X, coefficients in steps:
        fixed[leavers] = 0
        without_own_unit[leavers] = np.einsum("nr,nr->n", X, coefficients[arm.unit[leavers]])
        predicted = predicted + coefficients @ (X.T @ columns[leavers])
    left_out = arm.by_unit(columns[subjects] * without_own_unit[subjects, None], subjects)
    return fixed[subjects] @ columns[subjects] + predicted - left_out


def _gains(arm: _Arm, response: Array, regressors: dict[int, Array], weights: Array) -> Array:
    """(k + 1, S) what the regressions add to the totals of the (n, S) `weights` times the response, without each unit.

    `response` (n,) has posterior means for the dropouts, and `regressors` has a (3, n) array for each visit t.
    """
    steps: list[_Step] = []
    for visit in sorted(regressors, reverse=True):
        leavers, stayers = arm.leavers(visit), slice(arm.starts[visit + 1], None)
        X = _orthonormal(regressors[visit], stayers)
        steps.append(_Step(leavers, X[leavers], arm.solved(X, stayers, _totals(arm, response, steps, X, stayers))))
    return _totals(arm, response, steps, weights, slice(None)) - _totals(arm, response, [], weights, slice(None))


def sequential_gains(fit: FittedModel, trial: Trial) -> Callable[[Array, Array, Array], Array]:
    """The function that gives the (K + 1, Q) events which the regressions add to each cell, without each unit.

    Its arguments are psi, and for each row the events y* and m_a at the planned exposure.
    """
    visits, last, follow_up = trial.visits, trial.last_visit[:: trial.visits], trial.follow_up
    arms, subgroups = [_arm(trial, code, last) for code in range(len(trial.arms))], trial.strata // visits
    # (A, V) whether an arm has a regression for those last seen at a visit.
    regresses = np.zeros((len(arms), visits), bool)
    leavers = regressed_rows(trial)[visits - 1 :: visits]
    regresses[trial.arm[::visits][leavers], last[leavers]] = True
    planned, completed, seen = (
        (np.ones(len(trial.y)),) * 3 if follow_up is None else (follow_up.planned, follow_up.completed, follow_up.seen)
    )
    size = np.maximum(trial.trials, 1) * completed  # a response is events over this: a proportion, a count or a rate
    as_followed, as_planned = chosen(trial.as_followed, trial.arm), chosen(trial.as_planned, trial.arm)
    forecasts = {}
    for t in np.flatnonzero(regresses.any(axis=0)).tolist():
        wanted = (trial.visit > t) & np.repeat(last >= t, visits) & regresses[trial.arm, t]
        given = trial.seen & (trial.visit <= t)
        forecasts[t] = wanted, posterior_means(fit, trial, given, as_followed, as_planned, wanted)
    targets = [(code, target) for code, target in np.ndindex(regresses.shape) if regresses[code, :target].any()]
    weights = (trial.trials * completed)[:, None] * (trial.subgroup[:, None] == np.arange(subgroups))

    def gains(psi: Array, events: Array, marginal_means: Array) -> Array:
        response, marginal = (events / size).reshape(-1, visits), (marginal_means / planned).reshape(-1, visits)
        history = np.divide(trial.y * completed, size * seen, out=events / size, where=trial.seen).reshape(-1, visits)
        forecast = {t: np.zeros(len(events)) for t in forecasts}
        for t, (wanted, means) in forecasts.items():
            forecast[t][wanted] = means(psi, np.zeros((1, len(events))))[0] / planned[wanted]
        added = np.zeros((len(trial.cluster_names) + 1, len(arms), visits, subgroups))
        for code, target in targets:
            arm, rows = arms[code], arms[code].subjects * visits + target
            regressors = {
                t: np.array([forecast[t][rows], history[arm.subjects, t], marginal[arm.subjects, target]])
                for t in np.flatnonzero(regresses[code, :target]).tolist()
            }
            by_unit = _gains(arm, response[arm.subjects, target], regressors, weights[rows])
            added[:, code, target] = by_unit[-1]
            added[arm.clusters, code, target] = by_unit[:-1]
        return added.reshape(len(added), -1)

    return gains
