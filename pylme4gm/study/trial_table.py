"""From replicate records to the table of trial means and their differences: coverage, type I error and power."""

import numpy as np
import pandas as pd

from pylme4gm.intervals import interval_limits
from pylme4gm.study.designs import Design, subject_count
from pylme4gm.study.replicate import Record
from pylme4gm.study.simulate_trial import population_means

KEYS = ["design", "subjects", "method", "quantity", "treat", "t"]
COLUMNS = [*KEYS, "replicates", "failed", "no_interval", "truth", "bias", "bias_mcse", "sd", "std_error"]
COLUMNS += ["coverage", "coverage_mcse", "rejection", "rejection_mcse"]


def _with_error(name: str, hits: np.ndarray) -> dict[str, np.ndarray]:
    """The share of replicates (rows) that hit, and its Monte Carlo error."""
    share = hits.mean(axis=0)
    return {name: share, f"{name}_mcse": np.sqrt(share * (1 - share) / len(hits))}


def population_table(design: Design, method: str, records: list[Record], level: float) -> pd.DataFrame:
    """Scores of each arm's mean, and of their difference, by visit. A missing interval is a miss, and no rejection."""
    means = population_means(design)
    visits, truth = means.shape[1], np.append(means, means[1] - means[0])
    scored = [record["methods"][method] for record in records if method in record["methods"]]
    is_mean = np.arange(len(truth)) < means.size
    table = {
        "design": design.name,
        "subjects": subject_count(design),
        "method": method,
        "quantity": np.where(is_mean, "mean", "difference"),
        "treat": pd.array([*[0] * visits, *[1] * visits, *[None] * visits], dtype="Int64"),
        "t": np.tile(np.arange(visits), 3),
        "replicates": len(scored),
        "failed": len(records) - len(scored),
        "truth": truth,
    }
    if scored:
        estimate, error = (
            np.array([scores[name] for scores in scored], dtype=float) for name in ("estimate", "std_error")
        )
        df = np.array([scores["df"] for scores in scored]) if "df" in scored[0] else None
        on_link, direct = (
            interval_limits(name, design.link, estimate, error, level, df) for name in ("inverse", "direct")
        )
        low, high = np.where(is_mean, on_link, direct)
        sd = pd.DataFrame(estimate).std().to_numpy()
        rejection = _with_error("rejection", (low > 0) | (high < 0))
        table |= {
            "no_interval": np.isnan(low).sum(axis=0),
            "bias": estimate.mean(axis=0) - truth,
            "bias_mcse": sd / len(scored) ** 0.5,
            "sd": sd,
            "std_error": pd.DataFrame(error**2).mean().to_numpy() ** 0.5,
            **_with_error("coverage", (low <= truth) & (truth <= high)),
            **{name: np.where(is_mean, np.nan, values) for name, values in rejection.items()},
        }
    return pd.DataFrame(table).reindex(columns=COLUMNS)
