"""Against SAS's published output, and against emmeans run here. Each needs R packages that are optional."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.errors import SetupError
from pylme4gm.files.read import read_data
from pylme4gm.fit import Fit
from pylme4gm.fitting import glmer, glmer_nb
from pylme4gm.means.contrast import contrast
from pylme4gm.means.least_squares import ls_means
from pylme4gm.validation.check import REFERENCE, Check

# SAS prints four or five digits. The first is absolute and the second relative.
_SAS_ESTIMATE, _SAS_ERROR = 2e-4, 2e-3
_SAME_MODEL = 1e-6  # relative: emmeans works on the very model that we saved


def _with_errors(case: str, names: Sequence[str], expected: Any, results: Any, what: str = "") -> Iterator[Check]:
    for name, (estimate, error), (own, own_error) in zip(names, expected, results, strict=True):
        yield Check("SAS", case, f"{name} estimate", estimate, own, _SAS_ESTIMATE, relative=False)
        yield Check("SAS", case, f"{name} {what}std_error", error, own_error, _SAS_ERROR)


def _coefficients(case: str, fit: Fit, figures: dict[str, Any], covariance: Any = None) -> Iterator[Check]:
    table, what = fit.coefficient_table(covariance), f"{covariance}_" if covariance else ""
    expected = zip(figures["estimate"], figures[f"{what}std_error"], strict=True)
    return _with_errors(case, list(table.index), expected, table[["estimate", "std_error"]].to_numpy(), what)


def _figures() -> dict[str, Any]:
    return json.loads((REFERENCE / "sas.json").read_text(encoding="utf-8"))


def glimmix() -> Iterator[Check]:
    case = _figures()["respiratory"]
    data = read_data(case["data"])
    data = data.assign(
        patient=data["center"] * 100 + data["id"], treat=data["treat"].cat.reorder_categories(["P", "A"])
    )
    fit, laplace = (glmer(case["formula"], data, family="binomial", nagq=nagq) for nagq in (5, 1))
    yield from _coefficients("GLIMMIX, 5 nodes", fit, case["nagq_5"])
    yield from _coefficients("GLIMMIX, EMPIRICAL", fit, case["nagq_5"], "sandwich")
    yield from _coefficients("GLIMMIX, Laplace", laplace, case["nagq_1"])
    table = ls_means(fit, ["treat", "visit"], covariance="sandwich").table
    names = [f"{arm}, visit {visit}" for arm, visit in zip(table["treat"], table["visit"], strict=True)]
    expected = [row for arm in "PA" for row in case["ls_means_nagq_5_sandwich"][arm]]
    yield from _with_errors("GLIMMIX, LSMEANS", names, expected, table[["estimate", "std_error"]].to_numpy())


def genmod() -> Iterator[Check]:
    case = _figures()["polyps"]
    fit = glmer_nb(case["formula"], read_data(case["data"]))
    yield from _coefficients("GENMOD", fit, case)
    yield Check(
        "SAS", "GENMOD", "dispersion", case["one_over_size"], 1 / float(fit.size or 0), _SAS_ESTIMATE, relative=False
    )


def emmeans(fit: Fit, by: list[str], case: str, per: float | None = None) -> Iterator[Check]:
    """The means, and the first column's comparisons with its first level."""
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
            yield Check(
                "emmeans",
                case,
                f"{name} {row + 1} {results.columns[column]}",
                value,
                results.iat[row, column],
                _SAME_MODEL,
            )


def _with_emmeans() -> Iterator[Check]:
    epil = read_data("MASS::epil")
    formula = "y ~ trt * factor(period) + lbase + log(age) + (1 | subject)"
    yield from emmeans(glmer_nb(formula, epil), ["trt", "period"], "epil")
    binary = glmer("y ~ trt + week + hilo + (1 | ID)", read_data("MASS::bacteria"), family="binomial", event="y")
    yield from emmeans(binary, ["trt"], "bacteria")


def peer_checks(stage: Callable[[str], None], not_run: list[str]) -> list[Check]:
    """`not_run` gains each comparison that lacks an R package, with the command that installs it."""
    checks: list[Check] = []
    for name, comparison in (("PROC GLIMMIX", glimmix), ("PROC GENMOD", genmod), ("emmeans", _with_emmeans)):
        stage(f"Checking against {name}")
        try:
            checks += comparison()
        except SetupError as error:
            not_run.append(f"Not compared with {name}. {error}")
    return checks
