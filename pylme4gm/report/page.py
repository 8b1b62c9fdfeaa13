"""The HTML report of an analysis."""

from pylme4gm.fit import Fit, opened
from pylme4gm.means.results import Contrasts, GroupMeans, percent
from pylme4gm.model.summary import approximation, coefficient_cells, random_effect_cells
from pylme4gm.report import html
from pylme4gm.report.findings import Findings, contrast_grid
from pylme4gm.report.formats import Grid
from pylme4gm.report.plots import image

_COVARIANCES = {
    "observed": "the inverse observed information",
    "empirical": "the inverse empirical information",
    "sandwich": "the sandwich estimator",
    "lme4": "the finite-difference Hessian of lme4's deviance",
}
_CONDITIONAL = {
    "exact": "Conditional means are posterior means given each subject's data; their prediction variance is the "
    "posterior variance plus the effect of estimating the parameters.",
    "paper": "Conditional means are evaluated at the conditional modes, with the variance of the paper's Lemma 3.1.",
    "authors": "Conditional means are evaluated at the conditional modes, with the variance of the paper's Lemma 3.1 "
    "and G = sigma I, as in the authors' script.",
}
_INTERVALS = {
    "inverse": "formed on the link scale and transformed back",
    "direct": "formed on the response scale",
    "lognormal": "lognormal for the marginal means, and otherwise formed on the link scale",
}


def _methods(findings: Findings) -> str:
    fit, means, compared = findings.fit, findings.marginal, findings.contrasts
    as_printed = means.method != "exact"
    integral = "Zeger's approximation" if as_printed and fit.link == "logit" else "integration"
    variance = "the variance of a sum of lognormals" if as_printed and fit.link == "log" else "the delta method"
    rows = (
        f"all rows, with {means.standardize} set to each level in turn"
        if means.standardize
        else "each group's own rows"
    )
    sentences = [
        f"A {fit.family.replace('_', ' ')} mixed model with a {fit.link} link was fitted by maximum likelihood in "
        f"lme4 ({approximation(opened(fit))}). Group means follow Duan, Levine, Luo and Qu (2020).",
        f"Marginal means average over the random effects by {integral}, and over {rows}. Their standard errors use "
        f"{variance}, with the parameter covariance from {_COVARIANCES[str(means.covariance)]}, and "
        + (
            "include the sampling of subjects' covariates."
            if means.random_covariates
            else "take the covariates as fixed."
        ),
        _CONDITIONAL[means.method] if findings.conditional else "",
        f"Rates are per {means.per:g} units of exposure." if means.per else "",
        f"Intervals are at the {percent(means.level)} level, {_INTERVALS[means.interval]}.",
    ]
    if compared is not None:
        scale = "" if compared.measure == "difference" else ", on the log scale"
        adjusted = f"the {compared.adjust} adjustment" if compared.adjust else "no adjustment"
        sentences.append(f"Contrasts use the full covariance between groups{scale}, with {adjusted} for multiplicity.")
    return " ".join(filter(None, sentences))


def _model_tables(fit: Fit) -> list[str]:
    fixed, random = coefficient_cells(opened(fit)), random_effect_cells(opened(fit))
    return [html.table(Grid(fixed[0], fixed[1:], 1)), html.table(Grid(random[0], random[1:], 2))]


def _picture(result: GroupMeans | Contrasts) -> str:
    return html.picture(image([result], "png"), result.title)


def report_page(findings: Findings) -> str:
    fit, about = findings.fit, findings.description()
    data = {"Source": findings.source, "Rows": about.pop("Data")}
    if fit.family == "binomial":
        data["Event"] = fit.event or f"a success (1) in {fit.formula.split('~')[0].strip()}"
    parts = [
        html.heading("Data"),
        html.definitions(data),
        html.heading("Model"),
        html.definitions(about),
        *_model_tables(fit),
    ]
    parts += [
        html.heading("Warnings"),
        html.warning_list(findings.warnings) if findings.warnings else html.paragraph("None."),
    ]
    key = html.paragraph("SE: standard error. CI: confidence interval. PI: prediction interval.")
    parts += [
        html.heading("Means"),
        html.table(findings.means_grid()),
        key,
        *map(_picture, findings.estimands),
    ]
    if (compared := findings.contrasts) is not None:
        parts += [
            html.heading("Contrasts"),
            html.paragraph(compared.title),
            html.table(contrast_grid(compared)),
            _picture(compared),
        ]
    parts += [
        html.heading("Methods"),
        html.paragraph(_methods(findings)),
        *map(html.paragraph, findings.notes),
    ]
    parts += [
        html.heading("Versions"),
        html.paragraph(", ".join(f"{name} {text}" for name, text in fit.versions.items())),
    ]
    return html.page("Group means", parts)
