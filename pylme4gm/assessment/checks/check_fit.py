"""`check_fit`: whether a fitted model describes its data."""

import numpy as np
import pandas as pd

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.assessment.checks import verdicts
from pylme4gm.assessment.checks.reference import ScoreAdjustment, simulated_statistics
from pylme4gm.assessment.checks.result import Checks
from pylme4gm.assessment.checks.statistics import FEWEST_LEVELS, shaped_effects
from pylme4gm.assessment.checks.time_order import TimeOrder, find_time_order
from pylme4gm.errors import check_whole
from pylme4gm.fit import Fit, opened
from pylme4gm.model.fitted import FittedModel
from pylme4gm.notices import Notices
from pylme4gm.postfit.draw_order import default_draw_order, draw_order
from pylme4gm.postfit.ordered_model import OrderedModel, ordered_model
from pylme4gm.randomness import generator

_CHECKS = ("dispersion", "zeros", "serial_correlation", "random_effects")
_ENOUGH_REPLICATES = 100  # for the lower tail's p-value to pass below 0.05
_SMALLEST_ALPHA = 1e-6  # below this 1 / size is at its bound, where its score need not be zero


def _in_draw_order(fit: FittedModel, times: TimeOrder | str) -> tuple[OrderedModel, Array]:
    """The model, and the (2, pairs) positions in it of the rows that follow one another."""
    if isinstance(times, str):
        return ordered_model(fit, default_draw_order(fit), free_coefficients=True), np.zeros((2, 0), dtype=np.intp)
    order = draw_order(fit, times.series.codes, times.ranks)
    return ordered_model(fit, order, free_coefficients=True), np.argsort(order.rows)[times.neighbours]


def _obstacles(fit: FittedModel, model: OrderedModel, times: TimeOrder | str) -> dict[str, str]:
    """The checks that do not apply, each with its reason."""
    if len(fit.model.y) <= fit.model.X.shape[1]:
        return dict.fromkeys(_CHECKS, "the model has a coefficient for every row.")
    reasons = {}
    if fit.model.is_binary:
        reasons["dispersion"] = "a binary response's variance follows from its mean."
        reasons["zeros"] = "a binary response's share of zeros follows from its mean."
    if isinstance(times, str):
        reasons["serial_correlation"] = times
    elif np.bincount(times.series.codes, times.ranks >= 0).max() < 2 + times.series.has_effects:
        reasons["serial_correlation"] = "no subject has three rows, so it cannot be told from the random effects."
    if not fit.model.terms:
        reasons["random_effects"] = "the model has no random term."
    elif not shaped_effects(model):
        reasons["random_effects"] = f"no random effect has both a variance above 0 and {FEWEST_LEVELS} levels."
    return reasons


def _verdicts(
    fit: FittedModel, times: TimeOrder | str, replicates: int, rng: np.random.Generator
) -> dict[str, verdicts.Verdict]:
    model, neighbours = _in_draw_order(fit, times)
    rows = {check: verdicts.not_checked(reason) for check, reason in _obstacles(fit, model, times).items()}
    if len(rows) == len(_CHECKS):
        return rows
    free_size = fit.free_size and model.rows.alpha > _SMALLEST_ALPHA
    simulated = simulated_statistics(model, neighbours, free_size, replicates, rng)
    excess = ScoreAdjustment(model, simulated).excess
    if "dispersion" not in rows:
        rows["dispersion"] = verdicts.dispersion_verdict(fit, simulated.dispersion[0], excess(simulated.dispersion))
        rows["zeros"] = verdicts.zeros_verdict(fit, excess(simulated.excess_zeros))
    if isinstance(times, TimeOrder) and "serial_correlation" not in rows:
        correlation = simulated.correlation[0]
        rows["serial_correlation"] = verdicts.serial_verdict(times, correlation, excess(simulated.excess_correlation))
    if "random_effects" not in rows:
        factors = model.design.factors
        names = [f"{factors[k].columns[j]} of {factors[k].name!r}" for k, j in shaped_effects(model)]
        rows["random_effects"] = verdicts.random_effects_verdict(names, excess(simulated.shapes))
    return rows


def check_fit(
    fit: Fit, *, replicates: int = 500, rng: np.random.Generator | int | None = None, time: str | None = None
) -> Checks:
    """Tests of a fit's dispersion, zeros, serial correlation and random effects, against simulations from it.

    `time` names the column that orders a subject's rows. By default it is one with a name such as visit or week, and
    the notes say which.

    >>> import pylme4gm as gm
    >>> fit = gm.glmer("y ~ trt + lbase + (1 | subject)", gm.read_data("MASS::epil"), family="poisson")
    >>> bool(gm.check_fit(fit, rng=1).table.loc["dispersion", "p_value"] < 0.05)
    True
    """
    fitted, replicates = opened(fit), check_whole("replicates", replicates, limits.FEWEST_CHECK_REPLICATES)
    times = find_time_order(fitted, time)
    by_check = _verdicts(fitted, times, replicates, generator(rng))
    rows = pd.DataFrame([by_check[check][:4] for check in _CHECKS], columns=verdicts.Verdict._fields[:4])
    table = rows.set_axis(pd.Index(_CHECKS, name="check"))
    simulated = pd.DataFrame({check: by_check[check].simulated for check in _CHECKS}, index=range(replicates))

    notices = Notices()
    if not fit.converged:
        notices.warnings.append("The fit did not converge, so its checks may mislead.")
    if replicates < _ENOUGH_REPLICATES:
        notices.warnings.append(f"replicates={replicates} is too few to show every fault. Give {_ENOUGH_REPLICATES}.")
    if isinstance(times, TimeOrder) and table["p_value"].notna()["serial_correlation"]:
        notices.notes.append(times.note)
    elif time is not None:
        notices.warnings.append(f"time={time!r} has no effect, because serial correlation is not checked.")
    return Checks(table, simulated, fit.formula, notices.issue())
