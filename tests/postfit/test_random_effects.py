"""Fit.random_effects against lme4, its plot, Fit.icc against formulas and simulation, and a fit in Jupyter."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from predicted_models import MODELS, fitted, study
from support import assert_close, binomial, rscript

import pylme4gm as gm
from pylme4gm.families import LINKS

MIXED = [name for name in MODELS if name != "no random term"]


def test_the_effects_are_those_of_ranef(tmp_path):
    for name in MIXED:
        fitted(name).to_rds(tmp_path / f"{name}.rds")
    code = """for (file in Sys.glob("*.rds")) {
      write.csv(as.data.frame(lme4::ranef(readRDS(file))), sub("rds$", "csv", file))
    }"""
    rscript(code, tmp_path)
    for name in MIXED:
        table, expected = fitted(name).random_effects(), pd.read_csv(tmp_path / f"{name}.csv", dtype={"grp": str})
        assert list(table) == ["group", "level", "term", "estimate", "std_error"]
        both = table.astype({"level": str}).merge(
            expected, left_on=["group", "level", "term"], right_on=["grpvar", "grp", "term"]
        )
        assert len(both) == len(table) == len(expected)
        assert_close(both[["estimate", "std_error"]], both[["condval", "condsd"]], 0, 5e-4)
    assert fitted("binary").random_effects()["level"].tolist() == list(range(1, 49))


def test_a_model_without_effects_says_so():
    fit = fitted("no random term")
    assert fit.random_effects().shape == (0, 5) and "Random effects" not in fit._repr_html_()
    for asks in (gm.plot, gm.Fit.icc):
        with pytest.raises(gm.DataError, match="this model has no"):
            asks(fit)


def test_the_plot_has_each_kind_of_effect_in_order():
    assert_close(gm.plot(fitted("binary")).lines[0].get_xdata(), np.sort(fitted("binary").modes))
    panels, modes = gm.plot(fitted("crossed")).child_axes, fitted("crossed").modes["rater"].iloc[:, 0]
    assert [len(panel.lines[0].get_xdata()) for panel in panels] == [48, 48, 7]
    assert [label.get_text() for label in panels[2].get_yticklabels()] == modes.sort_values().index.tolist()
    pyplot.close("all")


def test_plot_names_what_it_can_draw():
    with pytest.raises(gm.DataError, match=r"DataFrame, which .* cannot draw. Give a Fit, or what marginal_means"):
        gm.plot(fitted("binary").random_effects())


def test_the_latent_correlation_is_the_shared_part_of_the_variance():
    for name, error in (("binary", np.pi**2 / 3), ("grouped", 1), ("cloglog", np.pi**2 / 6)):
        assert_close(fitted(name).icc()["id"], 1 / (1 + error / fitted(name).sigma ** 2))
    subject, site = fitted("nested").variance_components["variance"]
    expected = np.array([subject + site, site]) / (subject + site + np.pi**2 / 3)
    assert_close(fitted("nested").icc()[["id:site", "site"]], expected)
    fit = fitted("negative binomial")
    mean = fit.predict(effects="marginal")["estimate"].mean()
    assert_close(fit.icc()["id"], 1 / (1 + np.log1p(1 / mean + 1 / fit.size) / fit.sigma**2))


def test_the_latent_correlation_is_that_of_performance():
    """The reference is performance::icc, version 0.10.2, of lme4's Laplace fit."""
    formula = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
    assert_close(gm.glmer(formula, gm.read_data("lme4::cbpp"), family="binomial", nagq=1).icc(), 0.1113561, 1e-3)


def test_the_unit_of_a_slope_does_not_matter():
    fit = gm.glmer(MODELS["slopes"][0], study().assign(visit=2000 + 7 * study()["visit"]), family="poisson")
    for scale in ("latent", "response"):
        assert_close(fit.icc(scale=scale), fitted("slopes").icc(scale=scale), 1e-3)


@pytest.mark.parametrize(
    ("name", "group"), [("cloglog", "id"), ("negative binomial", "id"), ("nested", "site"), ("nested", "id:site")]
)
def test_the_response_correlation_is_that_of_simulated_pairs(name, group):
    fit, rng = fitted(name), np.random.default_rng(0)
    variances = fit.variance_components.set_index("group")["variance"]
    shared = variances["site"] if group == "site" else variances.sum()
    eta = fit.predict(effects="zero", scale="link")["estimate"].to_numpy()
    eta = eta + rng.normal(0, shared**0.5, (3000, len(eta)))
    mean = LINKS[fit.link].inverse(eta + rng.normal(0, (variances.sum() - shared) ** 0.5, (2, *eta.shape)))
    y = rng.binomial(1, mean) if fit.size is None else rng.negative_binomial(fit.size, fit.size / (fit.size + mean))
    y = y - y.mean(axis=(0, 1))
    assert_close(fit.icc(scale="response")[group], (y[0] * y[1]).mean() / (y**2).mean(), 0, 0.01)


def test_a_fit_shows_its_tables_in_jupyter():
    fit = binomial(study(), "y ~ I(x < 0) + (1 | id)")
    page = fit._repr_html_()
    assert page.count("<table>") == 2 and "<td>I(x &lt; 0)TRUE</td>" in page and f"{fit.sigma:.4g}"[:4] in page
