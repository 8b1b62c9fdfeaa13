"""From replicate records to the paper's tables, with Monte Carlo errors."""

from dataclasses import dataclass, field
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from pylme4gm.intervals import INTERVALS, interval_limits
from pylme4gm.rounding import fixed
from pylme4gm.study import trial_table
from pylme4gm.study.designs import CELLS, PAPER_DESIGNS, Design
from pylme4gm.study.replicate import Plan, Record, scores_the_population

KEYS = ["design", "method", "estimand", "treat", "t"]
_ESTIMATORS = {"observed_": "observed", "at_mean_": "at_mean", "": "estimate"}
_FIT_COLUMNS = {"sigma": float, "size": float, "singular": bool, "converged": bool, "bad_hessian": bool}
_FIGURES = ["truth", *(prefix + name for prefix in _ESTIMATORS for name in ("bias", "sd"))]
_FIGURES += [f"coverage_{name}" for name in INTERVALS]
_COLUMNS = [*KEYS, "replicates", "failed", "singular", "no_interval", *_FIGURES]
_COLUMNS += [f"{name}_mcse" for name in _FIGURES[1:]] + [f"published_{name}" for name in _FIGURES]


def _rounded(column: pd.Series) -> pd.Series:
    """A column of figures to four decimals, for printing. Any other column is left as it is."""
    return column.map(lambda value: float(fixed(value, 4))) if column.dtype.kind == "f" else column


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The results of `run_study`."""

    table: pd.DataFrame
    """A row for each design, method, estimand and group."""
    fits: pd.DataFrame
    """A row for each design: how many fits failed, were singular, did not converge or had a bad Hessian."""
    replicates: pd.DataFrame
    """Every estimate with its standard error and truth, and the fit that it came from."""
    failures: pd.DataFrame
    """design, replicate, stage ("fit" or a method) and message."""
    level: float
    trial: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=trial_table.COLUMNS))
    """A row for each arm's mean and for their difference at each visit, scored against the population's."""

    def _brief(self) -> list[pd.DataFrame]:
        """The main columns of each table, rounded for printing."""
        groups = self.table[[*KEYS, "truth", "bias", "sd", "coverage_inverse", "published_coverage_inverse"]]
        trial = self.trial[[*trial_table.KEYS, "truth", "bias", "sd", "coverage", "rejection"]]
        return [*(table.apply(_rounded) for table in (groups, trial) if len(table)), self.fits]

    def __repr__(self) -> str:
        return "\n\n".join(table.to_string(index=False) for table in self._brief())

    def _repr_html_(self) -> str:
        return "".join(table.to_html(index=False, border=0) for table in self._brief())


@cache
def _published() -> pd.DataFrame:
    """Tables S1 to S4 of Duan, Levine, Luo and Qu (2020)."""
    table = pd.read_csv(Path(__file__).with_name("paper_tables.csv"))
    return table.set_index(["family", "baseline", "design", "estimand", "treat", "t"])


def _replicate_rows(design: Design, method: str, estimand: str, records: list[Record]) -> pd.DataFrame:
    """A row for each scored replicate and group: the truth, the estimates, and the fit that they came from."""
    scored = [(number, record) for number, record in enumerate(records) if method in record["methods"]]
    columns = {
        "replicate": np.repeat([number for number, _ in scored], len(CELLS)),
        **dict(zip(("treat", "t"), np.tile(CELLS, (len(scored), 1)).T, strict=True)),
        "truth": np.ravel([record["truth"][estimand] for _, record in scored]),
        "observed": np.ravel([record["observed"] for _, record in scored]),
    }
    for name in ("at_mean", "estimate", "std_error"):
        columns[name] = np.ravel([record["methods"][method][estimand][name] for _, record in scored])
    for name, kind in _FIT_COLUMNS.items():
        columns[name] = np.repeat(np.array([record["fit"][name] for _, record in scored], dtype=kind), len(CELLS))
    return pd.DataFrame({"design": design.name, "method": method, "estimand": estimand, **columns})


def _group_scores(design: Design, estimand: str, rows: pd.DataFrame, level: float) -> dict[str, float]:
    """One group's bias, SD and coverage. Bias and SD are those of the estimate less its replicate's truth."""
    count = len(rows)
    scores = {"replicates": count, "singular": rows["singular"].sum(), "no_interval": rows["std_error"].isna().sum()}
    if count == 0:
        return scores
    scores["truth"] = rows["truth"].mean()
    for prefix, column in _ESTIMATORS.items():
        error = rows[column] - rows["truth"]
        sd = error.std()
        scores |= {f"{prefix}bias": error.mean(), f"{prefix}bias_mcse": sd / count**0.5, f"{prefix}sd": sd}
        scores[f"{prefix}sd_mcse"] = sd / (2 * max(count - 1, 1)) ** 0.5
    estimate, std_error, truth = (rows[name].to_numpy() for name in ("estimate", "std_error", "truth"))
    for name in INTERVALS:
        if name != "lognormal" or (estimand, design.link.name) == ("marginal", "log"):
            low, high = interval_limits(name, design.link, estimate, std_error, level)
            covered = np.mean((low <= truth) & (truth <= high))  # a missing interval is a miss
            scores[f"coverage_{name}"] = covered
            scores[f"coverage_{name}_mcse"] = (covered * (1 - covered) / count) ** 0.5
    return scores


def _published_scores(design: Design, estimand: str, treat: int, t: int, level: float) -> dict[str, float]:
    """The paper's figures for a group of one of its designs. Its coverage is only that of 95% intervals."""
    if design not in PAPER_DESIGNS.values():
        return {}
    row = _published().loc[(design.family, design.baseline, design.layout, estimand, treat, t), :]
    return {f"published_{name}": row[name] for name in _FIGURES if level == 0.95 or "coverage" not in name}


def _fit_counts(design: Design, records: list[Record]) -> dict[str, object]:
    """How many of a design's fits failed, were singular, did not converge or had a bad Hessian."""
    fits = [record["fit"] for record in records if "fit" in record]
    return {
        "design": design.name,
        "replicates": len(records),
        "failed": len(records) - len(fits),
        "singular": sum(fit["singular"] for fit in fits),
        "not_converged": sum(not fit["converged"] for fit in fits),
        "bad_hessian": sum(fit["bad_hessian"] for fit in fits),
    }


def summarise(plan: Plan, records: dict[str, list[Record]], level: float) -> Study:
    """The study's tables, from each design's records in the order of their replicates."""
    rows, estimate_tables = [], []
    for design, method, estimand in product(plan.designs, plan.methods, ("marginal", "conditional")):
        if scores_the_population(design, method):
            continue
        estimates = _replicate_rows(design, method, estimand, records[design.name])
        estimate_tables.append(estimates)
        for k, (treat, t) in enumerate(CELLS):
            scores = _group_scores(design, estimand, estimates.iloc[k :: len(CELLS)], level)
            keys = dict(zip(KEYS, (design.name, method, estimand, treat, t), strict=True))
            failed = len(records[design.name]) - scores["replicates"]
            rows.append({**keys, "failed": failed, **scores, **_published_scores(design, estimand, treat, t, level)})
    failures = [
        (name, number, stage, message)
        for name, design_records in records.items()
        for number, record in enumerate(design_records)
        for stage, message in record["errors"].items()
    ]
    trials = [
        trial_table.population_table(design, method, records[design.name], level)
        for design, method in product(plan.designs, plan.methods)
        if scores_the_population(design, method)
    ]
    estimate_tables = (
        [estimates for estimates in estimate_tables if len(estimates)]
        or estimate_tables[:1]
        or [_replicate_rows(plan.designs[0], "", "", [])]
    )
    return Study(
        table=pd.DataFrame(rows, columns=_COLUMNS),
        fits=pd.DataFrame([_fit_counts(design, records[design.name]) for design in plan.designs]),
        replicates=pd.concat(estimate_tables, ignore_index=True),
        failures=pd.DataFrame(failures, columns=["design", "replicate", "stage", "message"]),
        level=level,
        trial=pd.concat(trials, ignore_index=True) if trials else pd.DataFrame(columns=trial_table.COLUMNS),
    )
