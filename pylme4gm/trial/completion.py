"""The posterior mean of what was not seen: whole rows, and the rest of a row that was followed for too short."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.nesting import sorted_block
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import exact_node_count, likelihood_of, point_at_estimates
from pylme4gm.model.model_rows import Rows, at_exposure, chosen
from pylme4gm.trial.assumptions import SCENARIOS, Scenario
from pylme4gm.trial.trial_rows import Trial

_NO_EXPOSURE = -400.0  # as an offset, it makes a count of 0 certain, so that the row says nothing

# From the likelihood's parameters psi and (D, M) shifts of the linear predictor, to D rows of results.
Prediction = Callable[[Array, Array], Array]


@dataclass(frozen=True, kw_only=True)
class Filling:
    """Which of a trial's M rows are filled in, and under what. Each array is (M,)."""

    is_open: Array
    """The row is unseen, or was followed for less than planned."""
    after_dropout: Array
    """It is open, and no later visit of its subject was seen."""
    scenario: Array
    """Its subject's, by its place in SCENARIOS."""
    reference: int | None

    @classmethod
    def of(cls, trial: Trial, scenario: Array, reference: int | None) -> "Filling":
        is_open = ~trial.seen if trial.follow_up is None else trial.follow_up.rest > 0
        # Without visits there are no gaps. A row cut short at the last visit is where the subject left.
        after_dropout = is_open & (trial.visit >= trial.last_visit)
        return cls(is_open=is_open, after_dropout=after_dropout, scenario=scenario, reference=reference)

    def _where(self, has: Callable[[Scenario], bool]) -> Array:
        return np.array(list(map(has, SCENARIOS.values())))[self.scenario]

    @property
    def is_no_event(self) -> Array:
        return self.is_open & self._where(lambda scenario: scenario.no_event)

    @property
    def copies_reference(self) -> Array:
        return self.after_dropout & self._where(lambda scenario: scenario.learns_reference)

    @property
    def is_predicted(self) -> Array:
        return self.is_open & ~self.is_no_event

    @property
    def can_shift(self) -> Array:
        return self.after_dropout & self.is_predicted

    @property
    def follows_reference(self) -> Array:
        return self.after_dropout & self._where(lambda scenario: scenario.predicts_reference)


def posterior_means(
    fit: FittedModel, trial: Trial, given: Array, learnt: Rows, predicted: Rows, wanted: Array
) -> Prediction:
    """The function that gives the `wanted` rows' means under `predicted`, given the `given` rows under `learnt`."""
    as_fitted, model = likelihood_of(fit), fit.model
    # The block has the given rows of the units concerned. A group with none gets a place through one of its wanted
    # rows, which there has no trials and no exposure.
    is_needed, has_given = np.bincount(trial.unit, wanted) > 0, np.bincount(trial.group, given) > 0
    stand_ins = np.flatnonzero(wanted & ~has_given[trial.group])
    rows = np.append(
        np.flatnonzero(given & is_needed[trial.unit]),
        stand_ins[np.unique(trial.group[stand_ins], return_index=True)[1]],
    )
    is_given, learnt = given[rows], learnt.take(rows)
    block = sorted_block(
        group=trial.group[rows],
        unit=trial.unit[rows],
        X=learnt.X * is_given[:, None],
        Z=as_fitted.whitened(learnt.random, len(rows)),
        y=trial.y[rows] * is_given,
        trials=trial.trials[rows] * is_given,
        offset=np.where(is_given, learnt.offset, 0 if model.family.is_binomial else _NO_EXPOSURE),
        basis=model.basis,
    )
    likelihood = Likelihood(model, as_fitted.nesting, as_fitted.variance_parameters, block)
    block_group, block_row = np.empty(len(has_given), dtype=np.intp), np.empty(len(given), dtype=np.intp)
    block_group[trial.group[rows[block.rows]]], block_row[rows[block.rows]] = block.group, np.arange(len(rows))
    order = np.argsort(block_group[trial.group[wanted]], kind="stable")
    targets = np.flatnonzero(wanted)[order]
    group, predicted = block_group[trial.group[targets]], predicted.take(targets)
    X, Z, link = predicted.X @ model.basis, as_fitted.whitened(predicted.random, len(targets)), model.family.link
    start = likelihood.at(point_at_estimates(fit).psi)

    def at(psi: Array, shifts: Array) -> Array:
        point = start if psi is start.psi else likelihood.at(psi, start.modes)
        fixed, loadings = predicted.offset + X @ point.gamma, point.factor.T @ Z
        means, groups_done, rows_done = np.empty((len(shifts), len(targets))), 0, 0
        for posterior in point.posteriors(exact_node_count(fit)):
            here = slice(*np.searchsorted(group, [groups_done, groups_done + len(posterior.block.unit)]))
            eta = posterior.predictor(fixed[here], loadings[:, here], group[here] - groups_done)
            weights = posterior.weights[group[here] - groups_done]
            if point.alpha > 0 and (is_short := given[targets[here]]).any():
                # The posterior mean of a negative binomial row's own gamma multiplier, given its count so far.
                short = block_row[targets[here][is_short]] - rows_done
                so_far = link.inverse(posterior.adapted_nodes.eta[:, short].T @ posterior.rule.z)
                weights[is_short] *= (1 + point.alpha * posterior.block.y[short, None]) / (1 + point.alpha * so_far)
            for k, shift in enumerate(shifts[:, targets[here]]):
                means[k, order[here]] = np.einsum("nm,nm->n", link.inverse(eta + shift[:, None]), weights)
            groups_done, rows_done = groups_done + len(posterior.block.unit), rows_done + len(posterior.block.y)
        return means

    return at


def completed_events(fit: FittedModel, trial: Trial, filling: Filling, asked: Array) -> Prediction:
    """The function that gives the (D, M) events y*, seen and expected. Only the `asked` rows are filled in."""

    def switching(to_reference: Array) -> Rows:
        return chosen(trial.as_followed, np.where(to_reference, filling.reference or 0, trial.arm))

    predicted = switching(filling.follows_reference)
    if trial.follow_up is not None:
        predicted = at_exposure(predicted, np.log(np.where(filling.is_open, trial.follow_up.rest, 1)))
    is_copied = filling.copies_reference
    of_copied_subject = np.bincount(trial.subject, is_copied)[trial.subject] > 0
    parts = [
        (np.flatnonzero(wanted), posterior_means(fit, trial, trial.seen, switching(switched), predicted, wanted))
        for switched, wanted in (
            (np.zeros(len(asked), bool), asked & filling.is_predicted & ~is_copied),
            (of_copied_subject, asked & is_copied),
        )
        if wanted.any()
    ]
    # Under cloglog, a trial that has had its event is no longer at risk in the rest of the row.
    at_risk = trial.trials - trial.y * fit.model.family.is_binomial

    def at(psi: Array, shifts: Array) -> Array:
        events = np.tile(trial.y, (len(shifts), 1))
        for rows, means in parts:
            events[:, rows] += at_risk[rows] * means(psi, shifts)
        return events

    return at
