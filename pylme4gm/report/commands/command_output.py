"""Everything that one run of `means` or `trial` found, and its wording for people."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pylme4gm.fit import Fit, opened
from pylme4gm.means.results import Contrasts, GroupMeans
from pylme4gm.model.summary import approximation, beyond_lme4, family_text, group_counts
from pylme4gm.report.commands.command_results import CommandResults, by_scenario
from pylme4gm.report.efficacy.result_labels import Result
from pylme4gm.report.efficacy.subject_counts import headcount
from pylme4gm.report.text.decimals import decimals_for, exposure_decimals, shared_decimals
from pylme4gm.report.text.plain_tables import Grid, label_cells, number
from pylme4gm.report.text.wording import details, interval_name
from pylme4gm.rounding import fixed, p_text, significant


def fit_facts(fit: Fit, covariance: Any = None) -> dict[str, Any]:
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
        "coefficients": fit.coefficient_table(covariance).reset_index(names="term"),
    }


def _estimate_cells(table: pd.DataFrame, decimals: int) -> list[list[str]]:
    rows = table[["estimate", "std_error", "conf_low", "conf_high"]].map(lambda value: number(value, decimals))
    return [
        [estimate, error, "none" if low == "-" else f"{low} to {high}"]
        for estimate, error, low, high in rows.to_numpy()
    ]


def contrast_grid(result: Contrasts, decimals: int) -> Grid:
    table = result.table
    names = list(table.columns[: table.columns.get_loc("estimate")])
    parts = zip(
        label_cells(table, names),
        _estimate_cells(table, decimals),
        table["p_value"],
        strict=True,
    )
    header = [*names, result.measure.replace("_", " "), "SE", interval_name(result.means), "p"]
    return Grid(header, [[*labels, *cells, p_text(p) or "-"] for labels, cells, p in parts], len(names))


def contrast_basis(result: Contrasts) -> str:
    if result.means.standardize == result.factor:
        return f"The contrasts use standardized means: each level of {result.factor} is averaged over the same rows."
    return (
        "The contrasts use own-group means, not standardized over the factor, so they include any imbalance in the "
        f"covariates. For a treatment effect, use marginal means with --standardize {result.factor}."
    )


def _paper_grid(estimands: list[GroupMeans]) -> Grid:
    """The estimands side by side. Standardizing can add a group with no rows, and so no conditional mean."""
    by, table = list(estimands[0].by), estimands[0].table
    decimals = decimals_for(pd.concat([means.table["std_error"] for means in estimands]))
    keys = label_cells(table, by)
    header = [*by, "n", "observed"]
    rows = [
        [*key, str(n), number(mean, decimals)] for key, n, mean in zip(keys, table["n"], table["observed"], strict=True)
    ]
    for means in estimands:
        header += [means.estimand, "SE", interval_name(means)]
        cells = dict(zip(map(tuple, label_cells(means.table, by)), _estimate_cells(means.table, decimals), strict=True))
        for key, row in zip(keys, rows, strict=True):
            row += cells.get(tuple(key), ["-"] * 3)
    return Grid(header, rows, len(by))


def _trial_grid(means: GroupMeans, decimals: int) -> Grid:
    """Each arm and visit's counts, observed mean and estimate."""
    table, names = means.table, [*means.by, "subjects", "seen", "events"]
    rows = label_cells(table, names)
    for name in ("exposure", "observed"):
        if name in table:
            places = exposure_decimals(table[name]) if name == "exposure" else decimals
            names = [*names, name]
            rows = [[*row, number(value, places)] for row, value in zip(rows, table[name], strict=True)]
    rows = [row + cells for row, cells in zip(rows, _estimate_cells(table, decimals), strict=True)]
    return Grid([*names, "estimate", "SE", interval_name(means)], rows, len(means.by))


@dataclass(frozen=True, kw_only=True)
class CommandOutput:
    source: str
    results: CommandResults
    warnings: list[str]
    steps: list[str]
    """The rows and subjects that were kept at each step, if any were selected."""
    reword: Callable[[str], str] = str
    """Turns a note into the terms that the warnings use."""

    @property
    def fit(self) -> Fit:
        return self.results.fit

    @property
    def _is_trial(self) -> bool:
        return self.results.own_rows is None

    @property
    def asked_for(self) -> list[Result]:
        return [*self.results.asked_for, *self.results.contrasts, *self.results.tipping]

    @property
    def _reach(self) -> list[str]:
        """The notes that count what was filled in, which mean little apart from their analysis."""
        by_means = [trial.reach for means in self.results.means if (trial := details(means).trial)]
        return [text for texts in [*by_means, *(point.filled for point in self.results.tipping)] for text in texts]

    @property
    def notes(self) -> list[str]:
        found = self.results
        results: list[Any] = [*found.means, *found.contrasts, *found.tipping]
        notes = [self.reword(text) for result in results for text in result.notes if text not in self._reach]
        notes = [text for text in notes if text not in self.warnings]
        for trial in filter(None, (details(means).trial for means in found.means)):
            start = f"Under --missing {trial.missing}: " if len(found.means) > 1 else ""
            notes.append(start + " ".join(trial.reach))
        notes += filter(None, [beyond_lme4(opened(self.fit))])
        if not self._is_trial:
            if found.means[0].standardize:
                notes.append(
                    "Only the marginal means are standardized; the other columns describe each group's own rows."
                )
            notes += map(contrast_basis, found.contrasts)
        return list(dict.fromkeys(notes))

    def _method(self) -> str:
        means = self.results.means[0]
        if trial := details(means).trial:
            units = f"levels of {trial.cluster}" if trial.cluster else "rows"
            return (
                f"{trial.estimator} estimator for {headcount(means, trial.arm).total:,} subjects; jackknife over "
                f"{trial.units:,} {units}"
            )
        options = [f"{means.interval} intervals", f"{means.covariance} covariance"]
        options += (
            [f"{'risks by' if means.family == 'binomial' else 'rates per'} {significant(means.per)}"]
            if means.per
            else []
        )
        options += [f"marginal means standardized over {means.standardize}"] if means.standardize else []
        options += ["random covariates"] if means.random_covariates else []
        return f"{means.method}; {', '.join(options)}"

    def description(self) -> dict[str, str]:
        fit = self.fit
        groups = ", ".join(f"{count:,} levels of {name}" for name, count in group_counts(opened(fit)).items())
        spread = "" if fit.sigma is None else f"sigma {significant(fit.sigma, 4)}, "
        return {
            "Model": fit.formula,
            "Family": family_text(opened(fit)),
            "Data": f"{fit.n_obs:,} rows used, {fit.n_dropped:,} dropped" + (f"; {groups}" if groups else ""),
            "Fit": f"{approximation(opened(fit))}; {spread}log-likelihood {fixed(fit.loglik, 2)}"
            + ("" if fit.converged else "; NOT CONVERGED"),
            "Method": self._method(),
        }

    def text(self) -> str:
        found = self.results
        parts = [
            "\n".join(self.steps),
            "\n".join(f"{name + ':':8}{value}" for name, value in self.description().items()),
        ]
        compared = [
            f"{each.title}\n{contrast_grid(each, shared_decimals(each, found.contrasts)).text()}"
            for each in found.contrasts
        ]
        if self._is_trial:
            for means, own in zip(found.means, compared, strict=True):
                parts += [f"{means.title}\n{_trial_grid(means, shared_decimals(means, found.means)).text()}", own]
        else:
            parts += [_paper_grid(found.means).text(), *compared]
        remarks = [f"Warning: {text}" for text in self.warnings] + [f"Note: {text}" for text in self.notes]
        parts.append("\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in remarks))
        return "\n\n".join(filter(None, parts)) + "\n"

    def facts(self) -> dict[str, Any]:
        """For JSON."""
        found, first = self.results, self.results.means[0]
        settings = ("by", "method", "interval", "level", "covariance", "standardize", "random_covariates", "per")
        facts = {
            "model": fit_facts(self.fit),
            **{name: getattr(first, name) for name in settings},
            "means": found.table,
        }
        for compared in found.contrasts[:1]:
            facts["contrasts"] = {
                **{name: getattr(compared, name) for name in ("factor", "measure", "adjust", "margin", "alternative")},
                "estimand": compared.means.estimand,
                "standardized": compared.means.standardize == compared.factor,
                "table": by_scenario(found.contrasts),
            }
        if self._is_trial:
            trials = (details(means).trial for means in found.means)
            facts["trial"] = [{name: value for name, value in vars(own).items() if name != "sources"} for own in trials]
            facts["tipping_points"] = [
                {name: getattr(own, name) for name in ("active", "reference", "at", "delta", "significant", "table")}
                for own in found.tipping
            ]
        return {
            **facts,
            "steps": self.steps,
            "warnings": self.warnings,
            "notes": self.notes,
            "versions": self.fit.versions,
        }
