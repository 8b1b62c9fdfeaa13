"""Everything that one run of `pylme4gm means` found, and its wording for people."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pylme4gm.fit import Fit, opened
from pylme4gm.means.results import Contrasts, GroupMeans, interval_kind, percent
from pylme4gm.model.summary import approximation, family_text, group_counts, p_text
from pylme4gm.report.formats import Grid, decimals_for, label_cells, number

_INTERVAL_HEADINGS = {"confidence": "CI", "prediction": "PI"}


def fit_facts(fit: Fit) -> dict[str, Any]:
    """The fit, for JSON."""
    names = (
        "formula",
        "family",
        "link",
        "event",
        "nagq",
        "n_obs",
        "n_dropped",
        "sigma",
        "size",
        "loglik",
        "aic",
        "bic",
    )
    return {
        **{name: getattr(fit, name) for name in (*names, "singular", "converged", "variance_components")},
        "groups": group_counts(opened(fit)),
        "coefficients": fit.coefficients.reset_index(names="term"),
    }


def _estimate_cells(table: pd.DataFrame, decimals: int) -> list[list[str]]:
    rows = table[["estimate", "std_error", "conf_low", "conf_high"]].map(lambda value: number(value, decimals))
    return [
        [estimate, error, "none" if low == "-" else f"{low} to {high}"]
        for estimate, error, low, high in rows.to_numpy()
    ]


def _interval_heading(means: GroupMeans) -> str:
    return f"{percent(means.level)} {_INTERVAL_HEADINGS[interval_kind(means)]}"


def contrast_grid(result: Contrasts) -> Grid:
    table = result.table
    names = list(table.columns[: table.columns.get_loc("estimate")])
    parts = zip(
        label_cells(table, names),
        _estimate_cells(table, decimals_for(table["std_error"])),
        table["p_value"],
        strict=True,
    )
    header = [*names, result.measure.replace("_", " "), "SE", _interval_heading(result.means), "p"]
    return Grid(header, [[*labels, *cells, p_text(p) or "-"] for labels, cells, p in parts], len(names))


def contrast_basis(result: Contrasts) -> str:
    if result.means.standardize == result.factor:
        return f"The contrasts use standardized means: each level of {result.factor} is averaged over the same rows."
    return (
        "The contrasts use own-group means, not standardized over the factor, so they include any imbalance in the "
        f"covariates. For a treatment effect, use marginal means with --standardize {result.factor}."
    )


@dataclass(frozen=True)
class Findings:
    source: str
    fit: Fit
    marginal: GroupMeans
    conditional: GroupMeans | None
    contrasts: Contrasts | None
    warnings: list[str]
    reword: Callable[[str], str] = str
    """Turns a note into the terms that the warnings use."""

    @property
    def estimands(self) -> list[GroupMeans]:
        return [self.marginal] if self.conditional is None else [self.marginal, self.conditional]

    @property
    def notes(self) -> list[str]:
        results: list[Any] = [*self.estimands, *([self.contrasts] if self.contrasts else [])]
        notes = [text for result in results for text in map(self.reword, result.notes) if text not in self.warnings]
        if self.marginal.standardize:
            notes.append("Only the marginal means are standardized; the other columns describe each group's own rows.")
        return list(dict.fromkeys(notes + ([contrast_basis(self.contrasts)] if self.contrasts else [])))

    def description(self) -> dict[str, str]:
        fit, means = self.fit, self.marginal
        groups = ", ".join(f"{count:,} levels of {name}" for name, count in group_counts(opened(fit)).items())
        spread = "" if fit.sigma is None else f"sigma {fit.sigma:.4g}, "
        options = [f"{means.interval} intervals", f"{means.covariance} covariance"]
        options += [f"rates per {means.per:g}"] if means.per else []
        options += [f"marginal means standardized over {means.standardize}"] if means.standardize else []
        options += ["random covariates"] if means.random_covariates else []
        return {
            "Model": fit.formula,
            "Family": family_text(opened(fit)),
            "Data": f"{fit.n_obs:,} rows used, {fit.n_dropped:,} dropped; {groups}",
            "Fit": f"{approximation(opened(fit))}; {spread}log-likelihood {fit.loglik:.2f}"
            + ("" if fit.converged else "; NOT CONVERGED"),
            "Method": f"{means.method}; {', '.join(options)}",
        }

    def means_grid(self) -> Grid:
        """The estimands side by side. Standardizing can add a group with no rows, and so no conditional mean."""
        by, table = list(self.marginal.by), self.marginal.table
        decimals = decimals_for(pd.concat([means.table["std_error"] for means in self.estimands]))
        keys = label_cells(table, by)
        header = [*by, "n", "observed"]
        rows = [
            [*key, str(n), number(mean, decimals)]
            for key, n, mean in zip(keys, table["n"], table["observed"], strict=True)
        ]
        for means in self.estimands:
            header += [means.estimand, "SE", _interval_heading(means)]
            cells = dict(
                zip(
                    map(tuple, label_cells(means.table, by)),
                    _estimate_cells(means.table, decimals),
                    strict=True,
                )
            )
            for key, row in zip(keys, rows, strict=True):
                row += cells.get(tuple(key), ["-"] * 3)
        return Grid(header, rows, len(by))

    def text(self) -> str:
        parts = [
            "\n".join(f"{name + ':':8}{value}" for name, value in self.description().items()),
            self.means_grid().text(),
        ]
        if self.contrasts is not None:
            parts.append(f"{self.contrasts.title}\n{contrast_grid(self.contrasts).text()}")
        remarks = [f"Warning: {text}" for text in self.warnings] + [f"Note: {text}" for text in self.notes]
        if remarks:
            parts.append("\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in remarks))
        return "\n\n".join(parts) + "\n"

    def facts(self, table: pd.DataFrame) -> dict[str, Any]:
        """For JSON, with the long table of `group_means`."""
        settings = (
            "by",
            "method",
            "interval",
            "level",
            "covariance",
            "standardize",
            "random_covariates",
            "per",
        )
        facts = {
            "model": fit_facts(self.fit),
            **{name: getattr(self.marginal, name) for name in settings},
            "means": table,
        }
        if self.contrasts is not None:
            found = self.contrasts
            facts["contrasts"] = {
                "factor": found.factor,
                "measure": found.measure,
                "adjust": found.adjust,
                "estimand": found.means.estimand,
                "standardized": found.means.standardize == found.factor,
                "table": found.table,
            }
        return {**facts, "warnings": self.warnings, "notes": self.notes, "versions": self.fit.versions}
