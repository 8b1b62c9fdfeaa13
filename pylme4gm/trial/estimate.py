"""The augmented estimate: with m_a(r) the marginal mean of row r under arm a, at each visit

mu_a = mean over all rows of m_a(r)  +  mean over arm a's rows of (y*(r) - m_a(r))
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from pylme4gm.data.frames import SOURCE, own_frame
from pylme4gm.errors import DataError, check_between, check_choice
from pylme4gm.families import Array
from pylme4gm.likelihood.glm import separated
from pylme4gm.means.analysis import MOSTLY_SEPARATED, boundary_warnings, checked_exposure, fit_warnings
from pylme4gm.means.contrast import level_code
from pylme4gm.means.details import TrialDetails
from pylme4gm.means.jackknife import Freedom, Jackknife, unit_totals, with_scores, without_each
from pylme4gm.means.marginal import row_means
from pylme4gm.model.fitted import Fitted
from pylme4gm.model.rows import stacked
from pylme4gm.trial.completion import SCENARIOS, Completion
from pylme4gm.trial.design import Columns, build_trial

EstimatorName = Literal["augmented", "model"]
LARGEST_DELTA = 1000.0


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    estimator: str = "augmented"
    missing: str = "at_random"
    reference: Any = None
    per: float | None = None
    planned: float | None = None

    def check(self, fit: Fitted, shifted: bool) -> None:
        check_choice("estimator", self.estimator, get_args(EstimatorName))
        check_choice("missing", self.missing, SCENARIOS)
        if self.estimator == "model" and (self.missing != "at_random" or shifted or self.planned is not None):
            raise DataError(
                "estimator='model' completes no rows, so it takes only the default missing=, with no delta= or "
                "planned=. Use estimator='augmented'."
            )
        if SCENARIOS[self.missing].predicts_reference and self.reference is None:
            raise DataError(f"missing={self.missing!r} needs reference=, the arm whose course the dropouts follow.")
        if self.missing == "no_event" and not fit.model.family.is_binomial:
            raise DataError("missing='no_event' is for a binomial model. For counts use delta= or another scenario.")
        if self.missing == "no_event" and shifted:
            raise DataError("missing='no_event' leaves nothing for delta= to shift. Leave one of them out.")
        if self.planned is not None and fit.model.family.is_binomial:
            raise DataError(f"planned={self.planned!r} completes counts, and this model is binomial. Leave it out.")


def named_columns(arm: object, visit: object, subject: object, cluster: object, population: object) -> Columns:
    given = {"arm": arm, "visit": visit, "subject": subject, "cluster": cluster}
    names: dict[str, Any] = given
    for argument, name in given.items():
        if not isinstance(name, str) and (name is not None or argument == "arm"):
            raise DataError(f"{argument}={name!r} must be the name of one column.")
    if arm in (visit, subject):
        raise DataError(f"arm={arm!r} is also given as the {'visit' if arm == visit else 'subject'}. Name another.")
    try:
        return Columns(**names, population=None if population is None else own_frame(population))
    except DataError as error:
        raise DataError(str(error).replace("data=", "population=")) from None


class Estimation:
    """One fit, trial and set of assumptions. Q cells, by arm and then visit."""

    def __init__(self, fit: Fitted, columns: Columns, assumed: Assumptions, shifted: bool) -> None:
        assumed.check(fit, shifted)
        self.fit, self.columns, self.assumed = fit, columns, assumed
        self.inference = with_scores(fit.inference, "trial_means()")
        self.warnings = fit_warnings(fit)
        exposure = None
        for argument in ("per", "planned"):
            if (value := getattr(assumed, argument)) is not None:
                exposure = checked_exposure(fit, argument, value, self.warnings)
        if exposure is not None and exposure.elsewhere and assumed.planned is not None:
            raise DataError(
                f"planned= needs counts in proportion to the exposure, but {exposure.elsewhere[0]!r} is in another "
                "term of the model too. Take that term out."
            )
        self.per = None if exposure is None else float(assumed.per or assumed.planned or 0)
        self.trial = trial = build_trial(fit, self.inference, columns, exposure, self.per, self.warnings)
        self.reference = None if assumed.reference is None else self.arm_code("reference=", assumed.reference)
        self.freedom = Freedom.of(
            trial.cluster, trial.arm, len(trial.cluster_names), np.repeat(np.arange(len(trial.arms)), trial.visits)
        )
        scenario = assumed.missing if assumed.estimator == "augmented" else "no_event"  # which predicts nothing
        self.completion = Completion(self.inference, trial, scenario, self.reference, assumed.planned)
        self.n, self.events = self.by_cell(trial.trials * trial.seen), self.by_cell(trial.y)
        owed = [
            np.bincount(trial.visit, trial.trials * separated(rows.X, self.inference.escape)) for rows in trial.standard
        ]
        self.withheld = np.ravel(owed / np.bincount(trial.visit, trial.trials)) >= MOSTLY_SEPARATED
        extreme = (self.events == 0) | ((self.events == self.n) & fit.model.family.is_binomial)
        # The correction takes such a mean to its boundary, whatever the model smooths over.
        self.withheld |= extreme & (assumed.estimator == "augmented")
        self.warnings += boundary_warnings(trial.groups, self.withheld, extreme)

    def arm_code(self, argument: str, label: object) -> int:
        return level_code(self.trial.arms, self.columns.arm, argument, label)

    def shifts(self, delta: object) -> Array:
        """(A,) from a mapping of arms to shifts."""
        if not isinstance(delta, Mapping):
            raise DataError(f"delta={delta!r} must map arms to shifts of the linear predictor, as in {{'active': -1}}.")
        found = np.zeros(len(self.trial.arms))
        for label, value in delta.items():
            found[self.arm_code("In delta=, ", label)] = check_between(f"delta[{label!r}]", value, -1e300, 1e300)
        return np.clip(found, -LARGEST_DELTA, LARGEST_DELTA)

    def by_cell(self, values: Array) -> Array:
        return np.bincount(self.trial.cell, values, len(self.trial.groups))

    def replicates(self, deltas: Array, cells: Array) -> tuple[Array, Array]:
        """Under each of the (D, A) shifts, the chosen cells' estimates (D C,) and jackknife deviations (K, D C)."""
        trial, inference, own = self.trial, self.inference, self.completion.own
        units, arms, count = len(trial.cluster_names), len(trial.arms), len(trial.groups)
        # The rows at the visits that were asked for.
        rows = np.flatnonzero(np.isin(trial.visit, cells % trial.visits))
        cluster, visit, arm, cell, trials = (
            each[rows] for each in (trial.cluster, trial.visit, trial.arm, trial.cell, trial.trials)
        )
        standard = row_means(inference, stacked([each.take(rows) for each in trial.standard]))
        followed = None if self.per is None else row_means(inference, own.take(rows))
        exposure = 1 if own.log_exposure is None else np.exp(own.log_exposure[rows]) / self.per
        everyone = np.tile(unit_totals(cluster, visit, trials, units, trial.visits), arms)[:, cells]
        in_arm = unit_totals(cluster, cell, trials * exposure, units, count)[:, cells]

        def estimator(psi: Array) -> Array:
            means = standard(psi).reshape(arms, -1)
            totals = np.hstack([unit_totals(cluster, visit, trials * each, units, trial.visits) for each in means])
            first = without_each(totals[:, cells], everyone)
            if self.assumed.estimator == "model":
                return first
            expected = trials * (means[arm, np.arange(len(arm))] if followed is None else followed(psi))
            residuals = self.completion.totals(psi, deltas)[:, rows] - expected
            second = [
                without_each(unit_totals(cluster, cell, each, units, count)[:, cells], in_arm) for each in residuals
            ]
            return np.hstack([first + each for each in second])

        fitted = np.empty(len(self.fit.data), dtype=np.intp)
        fitted[trial.fitted_row[trial.seen]] = trial.cluster[trial.seen]
        jackknife = Jackknife(inference, fitted, trial.cluster_names, count * len(deltas))
        values, deviations = jackknife.replicates(estimator)
        self.warnings += jackknife.warnings
        lone = np.isnan(deviations[:, : len(cells)]).any(axis=0)
        if lone.any():
            self.warnings.append(
                f"The mean of {trial.groups.name(np.isin(np.arange(count), cells[lone]))} rests on one independent "
                "unit, so it has no interval."
            )
        deviations[:, np.tile(self.withheld[cells], len(deltas))] = np.nan
        return values, deviations

    def details(self, shifts: Array) -> TrialDetails:
        trial, columns = self.trial, self.columns
        arms = trial.arm[np.unique(trial.subject, return_index=True)[1]]
        source = None if columns.population is None else columns.population.attrs.get(SOURCE)
        return TrialDetails(
            arm=columns.arm,
            visit=columns.visit,
            subject=trial.subject_column,
            estimator=self.assumed.estimator,
            missing=self.assumed.missing,
            reference=None if self.reference is None else trial.arms[self.reference],
            delta={name: float(value) for name, value in zip(trial.arms, shifts, strict=True) if value},
            planned=self.assumed.planned,
            cluster=trial.cluster_column,
            units=len(trial.cluster_names),
            subjects=dict(zip(trial.arms, np.bincount(arms).tolist(), strict=True)),
            population_given=columns.population is not None,
            unseen=int(self.completion.open.sum()),
            sources=[source] if source else [],
        )
