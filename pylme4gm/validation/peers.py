"""Checks against SAS's published output, and against emmeans run here. Each needs optional R packages."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.errors import SetupError
from pylme4gm.files.read_data import read_data
from pylme4gm.fit import Fit
from pylme4gm.fitting import glmer, glmer_nb
from pylme4gm.means.contrasts.contrast import contrast
from pylme4gm.means.least_squares import ls_means
from pylme4gm.validation.check_result import REFERENCE, Check

# SAS prints four or five digits. The first is absolute and the second relative.
_SAS_ESTIMATE, _SAS_ERROR = 2e-4, 2e-3
_SAME_MODEL = 1e-6  # relative: emmeans works on the very model that we saved


def _against_sas(case: str, names: Sequence[str], expected: Any, results: Any, prefix: str = "") -> Iterator[Check]:
    """Checks of (estimate, standard error) pairs against SAS's. `prefix` names the kind of standard error."""
    for name, (estimate, error), (our_estimate, our_error) in zip(names, expected, results, strict=True):
        yield Check("SAS", case, f"{name} estimate", estimate, our_estimate, _SAS_ESTIMATE, relative=False)
        yield Check("SAS", case, f"{name} {prefix}std_error", error, our_error, _SAS_ERROR)


def _coefficient_checks(case: str, fit: Fit, figures: dict[str, Any], covariance: Any = None) -> Iterator[Check]:
    """Checks of a fit's coefficients and standard errors against SAS's `figures`."""
    table, prefix = fit.coefficient_table(covariance), f"{covariance}_" if covariance else ""
    expected = zip(figures["estimate"], figures[f"{prefix}std_error"], strict=True)
    return _against_sas(case, list(table.index), expected, table[["estimate", "std_error"]].to_numpy(), prefix)


def _sas_figures() -> dict[str, Any]:
    return json.loads((REFERENCE / "sas.json").read_text(encoding="utf-8"))


def glimmix() -> Iterator[Check]:
    """Checks against PROC GLIMMIX on the respiratory trial: quadrature, Laplace, the sandwich and LS-means."""
    case = _sas_figures()["respiratory"]
    data = read_data(case["data"])
    data = data.assign(
        patient=data["center"] * 100 + data["id"], treat=data["treat"].cat.reorder_categories(["P", "A"])
    )
    fit, laplace = (glmer(case["formula"], data, family="binomial", nagq=nagq) for nagq in (5, 1))
    yield from _coefficient_checks("GLIMMIX, 5 nodes", fit, case["nagq_5"])
    yield from _coefficient_checks("GLIMMIX, EMPIRICAL", fit, case["nagq_5"], "sandwich")
    yield from _coefficient_checks("GLIMMIX, Laplace", laplace, case["nagq_1"])
    table = ls_means(fit, ["treat", "visit"], covariance="sandwich").table
    names = [f"{arm}, visit {visit}" for arm, visit in zip(table["treat"], table["visit"], strict=True)]
    expected = [row for arm in "PA" for row in case["ls_means_nagq_5_sandwich"][arm]]
    yield from _against_sas("GLIMMIX, LSMEANS", names, expected, table[["estimate", "std_error"]].to_numpy())


def genmod() -> Iterator[Check]:
    """Checks against PROC GENMOD's negative binomial fit to the polyps trial."""
    case = _sas_figures()["polyps"]
    fit = glmer_nb(case["formula"], read_data(case["data"]))
    yield from _coefficient_checks("GENMOD", fit, case)
    yield Check(
        "SAS", "GENMOD", "dispersion", case["one_over_size"], 1 / float(fit.size or 0), _SAS_ESTIMATE, relative=False
    )


def emmeans(fit: Fit, by: list[str], case: str, per: float | None = None) -> Iterator[Check]:
    """Checks against emmeans of the least-squares means, and of the ratios to the first level of `by[0]`."""
    theirs = rbridge.call("by_emmeans", model=fit.to_r(), by=by, offset=None if per is None else np.log(per))
    means = ls_means(fit, by, per=per)
    measure: Any = "odds_ratio" if fit.link == "logit" else "ratio"
    tables = {
        "mean": means.table,
        measure: contrast(means, by[0], reference=means.table[by[0]][0], measure=measure).table,
    }
    for (name, table), expected in zip(tables.items(), (theirs["means"], theirs["ratios"]), strict=True):
        results = table[["estimate", "std_error", "conf_low", "conf_high"]]
        for (row, column), value in np.ndenumerate(expected):
            quantity = f"{name} {row + 1} {results.columns[column]}"
            yield Check("emmeans", case, quantity, value, results.iat[row, column], _SAME_MODEL)


def _emmeans_cases() -> Iterator[Check]:
    """Checks against emmeans on one count and one binary data set."""
    epil = read_data("MASS::epil")
    formula = "y ~ trt * factor(period) + lbase + log(age) + (1 | subject)"
    yield from emmeans(glmer_nb(formula, epil), ["trt", "period"], "epil")
    binary = glmer("y ~ trt + week + hilo + (1 | ID)", read_data("MASS::bacteria"), family="binomial", event="y")
    yield from emmeans(binary, ["trt"], "bacteria")


def peer_checks(stage: Callable[[str], None]) -> tuple[list[Check], list[str]]:
    """The checks against SAS and emmeans.

    Also returns a line for each comparison that lacks an R package, with the command that installs it.
    """
    checks: list[Check] = []
    not_run = []
    for name, comparison in (("PROC GLIMMIX", glimmix), ("PROC GENMOD", genmod), ("emmeans", _emmeans_cases)):
        stage(f"Checking against {name}")
        try:
            checks += comparison()
        except SetupError as error:
            not_run.append(f"Not compared with {name}. {error}")
    return checks, not_run
