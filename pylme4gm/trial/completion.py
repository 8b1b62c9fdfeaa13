"""The posterior mean of what was not seen: whole rows, and the rest of a row that was followed for too short."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.nesting import sorted_block
from pylme4gm.likelihood.quadrature import Likelihood
from pylme4gm.model.integrated import Integrated
from pylme4gm.model.rows import Rows, at_exposure, chosen
from pylme4gm.trial.design import Trial

Scenario = Literal["at_random", "jump_to_reference", "copy_reference", "no_event"]

_NO_EXPOSURE = -400.0  # as an offset, it makes a count of 0 certain, so that the row says nothing


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What a scenario assumes of the rows after a subject's last seen visit."""

    predicts_reference: bool
    learns_reference: bool
    predicts: bool = True


SCENARIOS: dict[str, Choices] = {
    "at_random": Choices(predicts_reference=False, learns_reference=False),
    "jump_to_reference": Choices(predicts_reference=True, learns_reference=False),
    "copy_reference": Choices(predicts_reference=True, learns_reference=True),
    "no_event": Choices(predicts_reference=False, learns_reference=False, predicts=False),
}


def _posterior_means(
    inference: Integrated, trial: Trial, learnt: Rows, predicted: Rows, wanted: Array
) -> Callable[[Array, Array], Array]:
    """A function from psi and (D, M) shifts of eta to the (D, wanted) means of `predicted`, given `learnt`."""
    fit, model = inference.likelihood, inference.model
    needed = np.zeros(trial.unit.max() + 1, bool)
    needed[trial.unit[wanted]] = True
    # An unseen row is there only to give its group a place: it has no trials and no exposure.
    rows = np.flatnonzero(needed[trial.unit] & (trial.seen | wanted))
    seen, learnt, predicted = trial.seen[rows], learnt.take(rows), predicted.take(rows)
    block = sorted_block(
        group=trial.group[rows],
        unit=trial.unit[rows],
        X=learnt.X * seen[:, None],
        Z=fit.whitened(learnt.random, len(rows)),
        y=trial.y[rows],
        trials=trial.trials[rows] * seen,
        offset=np.where(seen, learnt.offset, 0 if model.family.is_binomial else _NO_EXPOSURE),
        basis=model.basis,
    )
    likelihood = Likelihood(model, inference.nesting, inference.spread, block)
    X, Z = predicted.X @ model.basis, fit.whitened(predicted.random, len(rows))
    is_wanted, place, link = wanted[rows], np.cumsum(wanted)[rows] - 1, model.family.link
    start = likelihood.at(inference.point.psi)

    def at(psi: Array, shifts: Array) -> Array:
        point = start if psi is start.psi else likelihood.at(psi, start.modes)
        fixed, A = predicted.offset + X @ point.gamma, point.factor.T @ Z
        result = np.empty((len(shifts), wanted.sum()))
        for post in point.posteriors(inference.nodes):
            own = np.flatnonzero(is_wanted[post.block.rows])
            here, group = post.block.rows[own], post.block.group[own]
            eta, weights = post.predictor(fixed[here], A[:, here], group), post.weights[group]
            if point.alpha > 0 and seen[here].any():
                # The posterior mean of a negative binomial row's own gamma multiplier, given its count so far.
                so_far = link.inverse(post.placement.eta[:, own].T @ post.rule.z)
                weights = weights * (1 + point.alpha * post.block.y[own, None]) / (1 + point.alpha * so_far)
            for k, shift in enumerate(shifts[:, rows[here]]):
                result[k, place[here]] = np.einsum("nm,nm->n", link.inverse(eta + shift[:, None]), weights)
        return result

    return at


class Completion:
    def __init__(
        self, inference: Integrated, trial: Trial, scenario: str, reference: int | None, planned: float | None
    ) -> None:
        choices, seen = SCENARIOS[scenario], trial.seen
        self.trial, self.own = trial, chosen(trial.followed, trial.arm)
        """Each row under its own arm, at the exposure that it is completed to."""
        self.open, rest = ~seen, None
        if planned is not None:
            assert self.own.log_exposure is not None
            exposure = np.exp(self.own.log_exposure) * seen
            self.open = exposure < planned * (1 - 1e-9)
            rest = np.log(np.where(self.open, planned - exposure, planned))
        last = np.full(trial.subject.max() + 1, -1)
        np.maximum.at(last, trial.subject[seen], trial.visit[seen])
        # Without visits there are no gaps. A row cut short at the last visit is where the subject left.
        self.after = self.open & (trial.visit >= last[trial.subject])
        left = np.bincount(trial.subject, self.after)[trial.subject] > 0

        def under(switched: Array) -> Rows:
            if not switched.any():
                return self.own
            assert reference is not None
            return chosen(trial.followed, np.where(switched, reference, trial.arm))

        predicted = under(self.after & choices.predicts_reference)
        predicted = predicted if rest is None else at_exposure(predicted, rest)
        copied = self.after & choices.learns_reference
        passes = [(self.own, self.open & ~copied), (under(left & choices.learns_reference), copied)]
        self._parts = [
            (np.flatnonzero(wanted), _posterior_means(inference, trial, learnt, predicted, wanted))
            for learnt, wanted in passes
            if wanted.any() and choices.predicts
        ]
        if planned is not None:
            self.own = at_exposure(self.own, np.log(np.where(self.open, planned, exposure)))

    def totals(self, psi: Array, deltas: Array) -> Array:
        """(D, M) each row's events, seen and expected, under each of the (D, A) shifts by arm."""
        trial = self.trial
        result = np.tile(trial.y, (len(deltas), 1))
        for rows, means in self._parts:
            result[:, rows] += trial.trials[rows] * means(psi, deltas[:, trial.arm] * self.after)
        return result
