"""An argument or flag that has no effect says so, and one that has an effect does not."""

import dataclasses
import json

import pytest
from support import BINARY, NUMBERS, assert_close, binomial, cli, make_trial, no_warning

import pylme4gm as gm

ONE_VISIT = gm.Design("once", "binomial", (0, 0.5, 0.5, 0), 0.5, visits=1, subjects=40, dropout=(-2, 0, 0))


@pytest.fixture(scope="module")
def saved(binary_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.rds"
    binary_fit.to_rds(path)
    return path


@pytest.mark.parametrize(
    ("means", "argument"),
    [(gm.marginal_means, "at_mean"), (gm.conditional_means, "at_mean"), (gm.marginal_means, "random_covariates")],
)
def test_covariates_that_do_not_vary_within_a_group(trial, binary_fit, means, argument):
    fit = binomial(trial, "y ~ arm + visit + (1 | id)")
    with pytest.warns(gm.FitWarning, match=f"{argument}=True has no effect"):
        asked = means(fit, ["arm", "visit"], **{argument: True})
    assert_close(asked.table[NUMBERS], means(fit, ["arm", "visit"]).table[NUMBERS])
    with no_warning("no effect"):
        means(fit, "arm", **{argument: True})
        means(binary_fit, ["arm", "visit"], **{argument: True})


def test_the_jackknife_already_samples_the_covariates(binary_fit):
    with pytest.warns(gm.FitWarning, match="random_covariates=True has no effect"):
        asked = gm.marginal_means(binary_fit, "arm", covariance="jackknife", random_covariates=True)
    with no_warning("no effect"):
        assert_close(asked.vcov, gm.marginal_means(binary_fit, "arm", covariance="jackknife").vcov)


def test_a_covariance_is_not_called_lme4s_where_lme4_has_none(trial, binary_fit, tmp_path):
    fit = binomial(trial, BINARY + " + (1 | site)")
    with pytest.warns(gm.FitWarning, match="covariance='lme4' has no effect"):
        asked = gm.marginal_means(fit, "arm", covariance="lme4")
    assert asked.covariance == "observed"
    assert_close(asked.vcov, gm.marginal_means(fit, "arm").vcov)
    with pytest.warns(gm.FitWarning, match="covariance='lme4' has no effect"):
        assert gm.ls_means(fit, "arm", covariance="lme4").covariance == "observed"
    fit.to_rds(tmp_path / "sites.rds")
    printed = cli("fit", tmp_path / "sites.rds", "--covariance", "lme4")
    assert "with observed standard errors" in printed.stdout and "--covariance 'lme4' has no effect" in printed.stderr
    with no_warning("no effect"):
        assert gm.marginal_means(binary_fit, "arm", covariance="lme4").covariance == "lme4"


def test_per_says_when_it_does_more_than_rescale(count_fit):
    fit = gm.glmer("count ~ arm * log(days) + offset(log(days)) + (1 | id)", make_trial(), family="poisson")
    with pytest.warns(gm.FitWarning, match="per=1 does not only rescale.*'days'"):
        gm.marginal_means(fit, "arm", per=1)
    with no_warning("rescale"):
        gm.marginal_means(fit, "arm")
        gm.marginal_means(count_fit, "arm", per=1)


def test_notes_say_how_far_a_method_or_an_interval_went(trial, binary_fit, count_fit):
    assert "fit by quadrature" in str(gm.marginal_means(binary_fit, "arm", method="authors").notes)
    assert "quadrature" not in str(gm.marginal_means(binomial(trial, nagq=1), "arm", method="authors").notes)
    assert "the others are inverse" in str(gm.group_means(count_fit, "arm", interval="lognormal").attrs["notes"])
    assert "inverse" not in str(gm.group_means(count_fit, "arm").attrs["notes"])


@pytest.mark.parametrize(
    ("flags", "unused"),
    [
        ("--sep ; --sheet 0 --no-keep-default-na", ["--sheet", "--sep", "--no-keep-default-na"]),
        ("--estimand conditional", ["--estimand conditional"]),
        (
            "--estimand conditional --contrast arm --standardize arm --covariance sandwich",
            ["--covariance", "--standardize"],
        ),
        ("--contrast arm --interval direct --format csv", ["--interval"]),
        ("--contrast arm --interval direct --standardize arm --covariance sandwich", []),
        ("--estimand conditional --contrast arm", []),
    ],
)
def test_flags_of_means(saved, flags, unused):
    lines = cli("means", saved, "--by", "arm", *flags.split()).stderr.splitlines()
    assert [line.removeprefix("Warning: ").split(" has no")[0] for line in lines if "has no effect" in line] == unused


def test_reading_flags_apply_to_the_data_beside_a_saved_model(saved, trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", sep=";", index=False)
    printed = cli(
        "fit", saved, "--data", tmp_path / "trial.csv", "--sep", ";", "--covariance", "sandwich", "--format", "json"
    )
    assert "no effect" not in printed.stderr and json.loads(printed.stdout)["covariance"] == "sandwich"


@pytest.mark.parametrize(
    "change", [{"correlation": 0.5}, {"coefficients": (0, 0.5, 0.5, 1)}, {"dropout": (-2, 0, 1)}], ids=lambda c: [*c][0]
)
def test_settings_of_a_design_that_need_several_visits(change):
    design = dataclasses.replace(ONE_VISIT, **change)
    with pytest.warns(gm.FitWarning, match=f"'once'.*{[*change][0]}.*has no effect: it has one visit"):
        study = gm.run_study(design, replicates=1, seed=1)
    with pytest.warns(gm.FitWarning, match="has no effect"):
        gm.simulate_trial(design, rng=1)
    with no_warning("no effect"):
        assert study.trial.equals(gm.run_study(ONE_VISIT, replicates=1, seed=1).trial)


def test_a_study_says_what_it_leaves_out():
    study = ["simulate", "logistic_uniform_time", "--replicates", 1, "--sizes", 60, "--format", "csv", "--method"]
    no_power, both = (cli(*study, methods).stderr for methods in ("exact", "exact,trial"))
    assert "--sizes gives no power" in no_power and "left out" not in no_power
    assert "scores are left out" in both and "no power" not in both


def test_a_contrast_and_its_means_state_only_what_was_done(binary_fit):
    means = gm.marginal_means(binary_fit, "arm", covariance="sandwich")
    assert "sandwich covariance" in means.title and "covariance" not in gm.marginal_means(binary_fit, "arm").title
    single = gm.contrast(means, "arm", adjust="holm")
    assert "holm" not in single.title and single.notes[-1].startswith("adjust='holm' has no effect")
    weighted = gm.contrast(means, "arm", weights={"drug": 1}, reference="control", measure="ratio")
    assert weighted.notes[-1] == "The weights apply to the logs of the means."
