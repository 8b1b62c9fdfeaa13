"""What one run of `means` or `trial` prints, as text or as the content of its JSON."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pylme4gm.fit import Fit, opened
from pylme4gm.means.results import Contrasts, GroupMeans, at_text, is_set
from pylme4gm.model.summary import approximation, beyond_lme4, family_text, group_counts
from pylme4gm.report.commands.command_results import CommandResults, stacked_tables
from pylme4gm.report.efficacy.result_labels import Result
from pylme4gm.report.efficacy.subject_counts import headcount
from pylme4gm.report.text import contrast_wording
from pylme4gm.report.text.decimals import decimals_for, exposure_decimals, shared_decimals
from pylme4gm.report.text.plain_tables import Grid, label_cells, number
from pylme4gm.report.text.wording import details, interval_name
from pylme4gm.rounding import fixed, p_text, significant

_FIT_ATTRIBUTES = (
    "formula", "family", "link", "event", "nagq", "n_obs", "n_dropped", "sigma", "size", "loglik", "aic", "bic",
    "singular", "converged", "variance_components",
)  # fmt: skip


def _attributes(holder: object, *names: str) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in names}


def fit_facts(fit: Fit, covariance: Any = None) -> dict[str, Any]:
    """The fit's settings, statistics and coefficients, as `--format json` prints them."""
    return {
        **_attributes(fit, *_FIT_ATTRIBUTES),
        "groups": group_counts(opened(fit)),
        "coefficients": fit.coefficient_table(covariance).reset_index(names="term"),
    }


def _estimate_cells(table: pd.DataFrame, decimals: int) -> list[list[str]]:
    """For each row, the estimate, its standard error and its interval."""
    rows = table[["estimate", "std_error", "conf_low", "conf_high"]].map(lambda value: number(value, decimals))
    return [
        [estimate, error, "none" if low == "-" else f"{low} to {high}"]
        for estimate, error, low, high in rows.to_numpy()
    ]


def _contrast_grid(result: Contrasts, decimals: int) -> Grid:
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


def _contrast_basis(result: Contrasts) -> str:
    """A note on whether the compared means were standardized."""
    if is_set(result.means, result.factor):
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
    """A command's results, with the warnings and the selection of rows that go with them."""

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
        return details(self.results.means[0]).trial is not None

    @property
    def asked_for(self) -> list[Result]:
        """The results that a report shows."""
        return [*self.results.asked_for, *self.results.contrasts, *self.results.tipping]

    @property
    def notes(self) -> list[str]:
        """The results' notes that are no warnings, then what each scenario filled in, then the command's remarks."""
        results = self.results
        trials = [trial for means in results.means if (trial := details(means).trial)]
        # A count of what was filled in means little apart from its analysis, so it is given under its scenario.
        counts = {text for trial in trials for text in trial.reach}
        counts |= {text for point in results.tipping for text in point.filled}
        computed: list[Result] = [*results.means, *results.contrasts, *results.tipping]
        notes = [self.reword(text) for result in computed for text in result.notes if text not in counts]
        notes = [text for text in notes if text not in self.warnings]
        notes += [
            f"Under --missing {trial.missing}: " * (len({trial.missing for trial in trials}) > 1)
            + " ".join(trial.reach)
            for trial in trials
        ]
        notes += filter(None, [beyond_lme4(opened(self.fit))])
        if not self._is_trial:
            if results.means[0].standardize:
                notes.append(
                    "Only the marginal means are standardized; the other columns describe each group's own rows."
                )
            notes += map(_contrast_basis, results.contrasts)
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
        if means.per:
            options.append(f"{'risks by' if means.family == 'binomial' else 'rates per'} {significant(means.per)}")
        options += [f"marginal means standardized over {means.standardize}"] if means.standardize else []
        options += [f"marginal means{at_text(means)}"] if at_text(means) else []
        options += ["random covariates"] if means.random_covariates else []
        return f"{means.method}; {', '.join(options)}"

    def description(self) -> dict[str, str]:
        """The lines above the tables, by their headings."""
        fit = self.fit
        groups = ", ".join(f"{count:,} levels of {name}" for name, count in group_counts(opened(fit)).items())
        sigma = "" if fit.sigma is None else f"sigma {significant(fit.sigma, 4)}, "
        return {
            "Model": fit.formula,
            "Family": family_text(opened(fit)),
            "Data": f"{fit.n_obs:,} rows used, {fit.n_dropped:,} dropped" + (f"; {groups}" if groups else ""),
            "Fit": f"{approximation(opened(fit))}; {sigma}log-likelihood {fixed(fit.loglik, 2)}"
            + ("" if fit.converged else "; NOT CONVERGED"),
            "Method": self._method(),
        }

    def _tables(self) -> list[str]:
        """The tables of means and contrasts. In a trial, each scenario's contrasts follow its means."""
        all_means, contrasts = self.results.means, self.results.contrasts
        compared = [
            f"{result.title}\n{_contrast_grid(result, shared_decimals(result, contrasts)).text()}"
            for result in contrasts
        ]
        if not self._is_trial:
            return [_paper_grid(all_means).text(), *compared]
        tables = []
        for means, result, contrast_table in zip(all_means, contrasts, compared, strict=True):
            tables += [f"{means.title}\n{_trial_grid(means, shared_decimals(means, all_means)).text()}", contrast_table]
            tables.append("\n".join(contrast_wording.interaction_tests(result)))
        return tables

    def text(self) -> str:
        """What `--format table` prints."""
        remarks = [f"Warning: {text}" for text in self.warnings] + [f"Note: {text}" for text in self.notes]
        parts = [
            "\n".join(self.steps),
            "\n".join(f"{name + ':':8}{value}" for name, value in self.description().items()),
            *self._tables(),
            "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in remarks),
        ]
        return "\n\n".join(filter(None, parts)) + "\n"

    def json_content(self) -> dict[str, Any]:
        """What `--format json` prints."""
        results = self.results
        settings = ("by", "method", "interval", "level", "covariance", "standardize", "random_covariates", "per")
        content = {"model": fit_facts(self.fit), **_attributes(results.means[0], *settings), "means": results.table}
        if at := details(results.means[0]).at:
            content["at"] = dict(at)
        if results.contrasts:
            first = results.contrasts[0]
            content["contrasts"] = {
                **_attributes(first, "factor", "measure", "adjust", "margin", "alternative"),
                "estimand": first.means.estimand,
                "standardized": is_set(first.means, first.factor),
                "table": stacked_tables(results.contrasts),
            }
        if self._is_trial:
            content["trial"] = [
                {name: value for name, value in vars(details(means).trial).items() if name != "sources"}
                for means in results.means
            ]
            content["interaction_tests"] = [
                {"by": trial.subgroups, "table": table}
                for result in results.contrasts
                if (table := contrast_wording.interaction_table(result)) is not None
                and (trial := details(result.means).trial)
            ]
            content["tipping_points"] = [
                _attributes(point, "active", "reference", "at", "delta", "significant", "table")
                for point in results.tipping
            ]
        return content | _attributes(self, "steps", "warnings", "notes") | {"versions": self.fit.versions}
