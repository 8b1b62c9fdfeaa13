"""From replicate records to the paper's tables, with Monte Carlo errors."""

from dataclasses import dataclass, field
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from pylme4gm.means.uncertainty.intervals import INTERVALS, interval_limits
from pylme4gm.rounding import fixed
from pylme4gm.study import trial_table
from pylme4gm.study.designs import CELLS, PAPER_DESIGNS, Design
from pylme4gm.study.replicate import Plan, Record, scores_the_population

KEYS = ["design", "method", "estimand", "treat", "t"]
_ESTIMATORS = {"observed_": "observed", "at_mean_": "at_mean", "": "estimate"}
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
        own = self.table[[*KEYS, "truth", "bias", "sd", "coverage_inverse", "published_coverage_inverse"]]
        trial = self.trial[[*trial_table.KEYS, "truth", "bias", "sd", "coverage", "rejection"]]
        return [*(table.apply(_rounded) for table in (own, trial) if len(table)), self.fits]

    def __repr__(self) -> str:
        return "\n\n".join(table.to_string(index=False) for table in self._brief())

    def _repr_html_(self) -> str:
        return "".join(table.to_html(index=False, border=0) for table in self._brief())


@cache
def _published() -> pd.DataFrame:
    """Tables S1 to S4 of Duan, Levine, Luo and Qu (2020)."""
    table = pd.read_csv(Path(__file__).with_name("paper_tables.csv"))
    return table.set_index(["family", "baseline", "design", "estimand", "treat", "t"])


def _long(design: Design, method: str, estimand: str, records: list[Record]) -> pd.DataFrame:
    scored = [(number, record) for number, record in enumerate(records) if method in record["methods"]]
    columns = {
        "replicate": np.repeat([number for number, _ in scored], len(CELLS)),
        **dict(zip(("treat", "t"), np.tile(CELLS, (len(scored), 1)).T, strict=True)),
        "truth": np.ravel([record["truth"][estimand] for _, record in scored]),
        "observed": np.ravel([record["observed"] for _, record in scored]),
    }
    for name in ("at_mean", "estimate", "std_error"):
        columns[name] = np.ravel([record["methods"][method][estimand][name] for _, record in scored])
    for name, kind in (
        ("sigma", float),
        ("size", float),
        ("singular", bool),
        ("converged", bool),
        ("bad_hessian", bool),
    ):
        columns[name] = np.repeat(np.array([record["fit"][name] for _, record in scored], dtype=kind), len(CELLS))
    return pd.DataFrame({"design": design.name, "method": method, "estimand": estimand, **columns})


def _cell(design: Design, estimand: str, rows: pd.DataFrame, level: float) -> dict[str, float]:
    """Bias and SD are those of the estimate less its own replicate's truth."""
    count = len(rows)
    result = {
        "replicates": count,
        "singular": rows["singular"].sum(),
        "no_interval": rows["std_error"].isna().sum(),
    }
    if count == 0:
        return result
    result["truth"] = rows["truth"].mean()
    for prefix, column in _ESTIMATORS.items():
        error = rows[column] - rows["truth"]
        sd = error.std()
        result |= {f"{prefix}bias": error.mean(), f"{prefix}bias_mcse": sd / count**0.5, f"{prefix}sd": sd}
        result[f"{prefix}sd_mcse"] = sd / (2 * max(count - 1, 1)) ** 0.5
    estimate, std_error, truth = (rows[name].to_numpy() for name in ("estimate", "std_error", "truth"))
    for name in INTERVALS:
        if name != "lognormal" or (estimand, design.link.name) == ("marginal", "log"):
            low, high = interval_limits(name, design.link, estimate, std_error, level)
            covered = np.mean((low <= truth) & (truth <= high))  # a missing interval is a miss
            result |= {
                f"coverage_{name}": covered,
                f"coverage_{name}_mcse": (covered * (1 - covered) / count) ** 0.5,
            }
    return result


def _beside(design: Design, estimand: str, treat: int, t: int, level: float) -> dict[str, float]:
    if design not in PAPER_DESIGNS.values():
        return {}
    row = _published().loc[(design.family, design.baseline, design.layout, estimand, treat, t), :]
    return {f"published_{name}": row[name] for name in _FIGURES if level == 0.95 or "coverage" not in name}


def _fit_counts(design: Design, records: list[Record]) -> dict[str, object]:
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
    rows, longs = [], []
    for design, method, estimand in product(plan.designs, plan.methods, ("marginal", "conditional")):
        if scores_the_population(design, method):
            continue
        long = _long(design, method, estimand, records[design.name])
        longs.append(long)
        for k, (treat, t) in enumerate(CELLS):
            cell = _cell(design, estimand, long.iloc[k :: len(CELLS)], level)
            keys = dict(zip(KEYS, (design.name, method, estimand, treat, t), strict=True))
            failed = len(records[design.name]) - cell["replicates"]
            rows.append({**keys, "failed": failed, **cell, **_beside(design, estimand, treat, t, level)})
    failures = [
        (name, number, stage, message)
        for name, own in records.items()
        for number, record in enumerate(own)
        for stage, message in record["errors"].items()
    ]
    trials = [
        trial_table.population_table(design, method, records[design.name], level)
        for design, method in product(plan.designs, plan.methods)
        if scores_the_population(design, method)
    ]
    longs = [long for long in longs if len(long)] or longs[:1] or [_long(plan.designs[0], "", "", [])]
    return Study(
        table=pd.DataFrame(rows, columns=_COLUMNS),
        fits=pd.DataFrame([_fit_counts(design, records[design.name]) for design in plan.designs]),
        replicates=pd.concat(longs, ignore_index=True),
        failures=pd.DataFrame(failures, columns=["design", "replicate", "stage", "message"]),
        level=level,
        trial=pd.concat(trials, ignore_index=True) if trials else pd.DataFrame(columns=trial_table.COLUMNS),
    )
