import json

import pytest
from support import BINARY, COUNT, binomial, cli, make_trial, rscript

import pylme4gm as gm
from pylme4gm import rbridge
from pylme4gm.likelihood.quadrature import marginal_integral
from pylme4gm.validation import stack_checks


def missed(found):
    found = list(found)
    assert found
    return [check for check in found if not check.passed]


@pytest.mark.parametrize("file", stack_checks.reference_cases())
def test_every_figure_of_the_authors_script(file):
    assert missed([*stack_checks.authors_figures(file), *stack_checks.authors_fit(file)]) == []
    case, fit = stack_checks.reference_cases()[file], stack_checks.reference_fit(file, plain=True)
    if fit.versions["lme4"] == "1.1-31":  # the version that made the figures, so the optimiser stops where it did
        assert [*fit.beta, fit.sigma, fit.size or 0] == pytest.approx(
            [*case["beta"], case["sigma"], case["size"] or 0], rel=2e-5
        )


def test_validate_passes_and_writes_its_record(tmp_path):
    result = cli("validate", "--out", tmp_path / "record.json")
    record = json.loads((tmp_path / "record.json").read_text())
    assert record["verdict"] == "pass" and "FAIL" not in result.stdout
    assert {"R", "lme4", "rpy2", "numpy", "pylme4gm"} <= set(record["versions"])
    assert {check["suite"] for check in record["checks"]} == {
        "authors' script",
        "authors' fit",
        "R program",
        "plain lme4",
        "SAS",
        "emmeans",
    }
    assert record["not_run"] == []
    assert all({"expected", "result", "tolerance", "verdict"} <= set(check) for check in record["checks"])


@pytest.mark.parametrize("constant", [0.364, 0.3458])  # the second is the constant unrounded
def test_a_wrong_formula_fails_validation(tmp_path, monkeypatch, constant):
    first = {
        name: case for name, case in stack_checks.reference_cases().items() if name == "logistic_uniform_time_wide.csv"
    }
    monkeypatch.setattr(stack_checks, "reference_cases", lambda: first)
    monkeypatch.setattr(marginal_integral, "ZEGER", constant)
    monkeypatch.setattr(stack_checks, "peer_checks", lambda *_: ([], []))
    cli("validate", "--out", tmp_path / "record.json", status=1)
    record = json.loads((tmp_path / "record.json").read_text())
    assert record["verdict"] == "FAIL"
    assert {c["suite"] for c in record["checks"] if c["verdict"] == "FAIL"} == {
        "authors' script",
        "R program",
    }


def test_a_fit_a_hundredth_of_a_standard_error_away_fails(monkeypatch):
    file = "logistic_uniform_time.csv"
    case, error = (
        dict(stack_checks.reference_cases()[file]),
        stack_checks.reference_fit(file, plain=True).coefficients["std_error"],
    )
    stack_checks.at_stored_estimates(file)
    case["beta"] = list(case["beta"] + 0.01 * error * [0, 1, 0, 0])
    monkeypatch.setattr(stack_checks, "reference_cases", lambda: {file: case})
    assert [check.quantity for check in missed(stack_checks.authors_fit(file))] == ["coefficient x"]


def test_a_missing_result_is_a_miss():
    assert not stack_checks.Check("", "", "", 1.0, float("nan"), 1.0).passed


@pytest.mark.parametrize(
    "fit",
    [
        lambda: binomial(make_trial(), link="probit"),
        lambda: binomial(make_trial(), link="cloglog"),
        lambda: binomial(make_trial(), "cbind(events, trials - events) ~ arm * x + (1 | id)"),
        lambda: binomial(make_trial(1, sigma=0).assign(id=lambda d: d.index % 60)),
        lambda: gm.glmer(COUNT, make_trial(), family="poisson"),
        lambda: gm.glmer_nb(COUNT, make_trial()),
    ],
)
def test_the_r_program_agrees_with_numpy(fit):
    assert missed(stack_checks.second_program(fit(), ["arm", "visit"], "")) == []


def test_validate_on_the_users_data(trial, tmp_path):
    trial.loc[3, "site"] = None
    trial.to_csv(tmp_path / "trial.csv", index=False)
    cli(
        "validate",
        tmp_path / "trial.csv",
        "--formula",
        BINARY,
        "--family",
        "binomial",
        "--by",
        "site",
        "--out",
        tmp_path / "r.html",
    )
    page = (tmp_path / "r.html").read_text()
    assert "site 5: paper conditional std_error" in page and "FAIL" not in page


def test_the_r_program_stands_alone(tmp_path):
    case = stack_checks.reference_cases()["logistic_uniform_time.csv"]
    (tmp_path / "program.R").write_bytes((rbridge.r_folder() / "group_means.R").read_bytes())
    (tmp_path / "trial.csv").write_bytes((stack_checks.REFERENCE / case["file"]).read_bytes())
    printed = rscript(
        """source("program.R")
        model <- lme4::glmer(y ~ x + treat + t + (1 | id), read.csv("trial.csv"), binomial)
        means <- subset(group_means(model, c("treat", "t"), "authors"), treat == 1 & t == 0)
        cat(sprintf("%.12f", c(means$estimate[1:2], means$std_error[1:2])))""",
        tmp_path,
    )
    expected = [
        case["groups"][0][estimand][name]
        for name in ("estimate", "std_error")
        for estimand in ("marginal", "conditional")
    ]
    assert list(map(float, printed.split()))[:2] == pytest.approx(expected[:2], rel=2e-5)
    assert list(map(float, printed.split()))[2:] == pytest.approx(expected[2:], rel=1e-4)
