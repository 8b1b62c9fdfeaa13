import numpy as np
import pytest
from support import NUMBERS, assert_close, binomial, make_trial, rscript

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.model.derived_columns import made_from_arm
from pylme4gm.model.typed_columns import fit_column

FORMULAS = [
    ("arm", "count ~ arm * poly(x, 2) + offset(log(days))"),
    ("arm", "count ~ arm:ns(x, 3) + arm + scale(days)"),
    ("arm", 'count ~ relevel(arm, "drug") * bs(x, 4) + I((arm == "drug") * days)'),
    ("dose", "count ~ poly(dose, 2) * scale(x)"),
    ("dose", "count ~ factor(dose) + scale(dose):x"),
]


def dosed():
    return make_trial().assign(dose=lambda trial: 10 * (trial["id"] % 3))


def test_the_design_is_rebuilt_as_rs_predict_does(tmp_path):
    fits = [gm.glmer(f"{formula} + (1 | id)", dosed(), family="poisson") for _, formula in FORMULAS]
    for k, fit in enumerate(fits):
        fit.to_rds(tmp_path / f"{k}.rds")
    dosed().to_csv(tmp_path / "trial.csv", index=False)
    printed = rscript(
        """library(lme4); trial <- read.csv("trial.csv", stringsAsFactors = TRUE)
        show <- function(k, column) {
          model <- readRDS(paste0(k, ".rds"))
          for (value in sort(unique(as.vector(trial[[column]])))) {
            both <- rbind(trial, trial); both[[column]][1:240] <- value
            cat(sprintf("%.15g", mean(exp(predict(model, both, re.form = NA)[1:240] + model@theta^2 / 2))), "")
          }
          cat("\\n")
        }
        """
        + "\n".join(f'show({k}, "{column}")' for k, (column, _) in enumerate(FORMULAS)),
        tmp_path,
    )
    for fit, (column, _), line in zip(fits, FORMULAS, printed.splitlines(), strict=True):
        assert_close(gm.marginal_means(fit, column, standardize=column).table["estimate"], line.split(), rtol=1e-9)


def test_balanced_arms_are_unchanged(trial):
    fit = binomial(trial, "y ~ arm * factor(visit) + (1 | id)")
    own, standardized = (gm.marginal_means(fit, ["visit", "arm"], standardize=name) for name in (None, "arm"))
    assert standardized.table.iloc[:, :4].equals(own.table.iloc[:, :4])
    assert_close(standardized.table[NUMBERS], own.table[NUMBERS], rtol=1e-10)
    # With no covariate there is nothing to sample.
    assert_close(
        gm.marginal_means(fit, ["visit", "arm"], standardize="arm", random_covariates=True).vcov,
        own.vcov,
        rtol=1e-9,
    )


def test_a_group_with_no_rows_is_still_predicted(trial):
    table = gm.marginal_means(
        binomial(trial.query("not (visit == 4 and arm == 'drug')")), ["arm", "visit"], standardize="arm"
    ).table
    assert table["n"].tolist() == [30] * 7 + [0]
    assert np.isnan(table["observed"].iloc[-1]) and np.isfinite(table[NUMBERS].to_numpy()).all()


@pytest.mark.parametrize("formula", ["y ~ centre + arm + (1 | id)", "y ~ arm + centre + (1 | id)"])
def test_a_treatment_lost_to_rank_is_refused(trial, formula):
    fit = binomial(trial.assign(centre="c" + (trial["id"] % 4).astype(str)), formula)
    with pytest.raises(gm.DataError, match="dropped .* for rank deficiency"):
        gm.marginal_means(fit, "arm", standardize="arm")


def test_another_column_lost_to_rank_is_harmless(trial, binary_fit):
    fit = binomial(trial.assign(twice=2 * trial["x"]), "y ~ arm + x + twice + visit + (1 | id)")
    assert_close(*(gm.marginal_means(each, "arm", standardize="arm").table[NUMBERS] for each in (fit, binary_fit)))


def test_a_term_that_depends_on_the_sample_keeps_its_constant_or_is_refused():
    fits = [binomial(dosed(), f"y ~ I(dose - {centre}) + I(x - mean(x)) + (1 | id)") for centre in ("mean(dose)", 10)]
    assert_close(*(gm.marginal_means(fit, "dose", standardize="dose").table[NUMBERS] for fit in fits))
    fit = binomial(dosed(), "y ~ I((dose - mean(dose)) * x) + (1 | id)")
    with pytest.raises(gm.DataError, match="depends on the whole sample"):
        gm.marginal_means(fit, "dose", standardize="dose")


@pytest.mark.parametrize("terms", ["arm * factor(visit)", "interaction(arm, visit)"])
def test_an_empty_cell_spares_the_others(trial, terms):
    fit = gm.glmer(f"count ~ {terms} + (1 | id)", trial.query("arm == 'control' or visit < 4"), family="poisson")
    with pytest.warns(gm.FitWarning, match="do not determine the mean of '4 / drug'"):
        means = gm.marginal_means(fit, ["visit", "arm"], standardize="arm")
    assert_close(means.table[NUMBERS][:7], gm.marginal_means(fit, ["visit", "arm"]).table[NUMBERS])
    assert means.table[NUMBERS].iloc[7].isna().all()
    assert gm.contrast(means, "arm").table["p_value"].isna().tolist() == [False, False, False, True]


MADE = {
    "product": (lambda d, a: a * d["visit"], "write arm:visit in place of made"),
    "other arm": (lambda d, a: (1 - a) * d["x"], "write arm:x in place of made"),
    "centred": (lambda d, a: (a - 0.5) * d["x"], "write arm:x in place of made"),
    "one visit": (lambda d, a: (a == 1) & (d["visit"] == 3), r"write arm:factor\(visit\)"),
    "no partner": (lambda d, a: a * np.log(d["days"]), "'made' seems to be made from 'arm'"),
}


@pytest.mark.parametrize("how", MADE)
def test_a_column_made_from_the_arm_is_named(trial, how):
    make, message = MADE[how]
    trial["made"] = make(trial, (trial["arm"] == "drug").astype(int))
    fit = gm.glmer("count ~ arm + visit + x + made + (1 | id)", trial, family="poisson")
    with pytest.warns(gm.FitWarning, match=message):
        gm.marginal_means(fit, "arm", standardize="arm")


@pytest.mark.parametrize(
    ("name", "response", "arms", "group"),
    [
        ("MASS::epil", "y", ["trt"], "subject"),
        ("MASS::bacteria", "y", ["ap", "hilo"], "ID"),
        ("HSAUR3::toenail", "outcome", ["treatment"], "patientID"),
        ("HSAUR3::respiratory", "status", ["treatment", "gender", "centre"], "subject"),
        ("geepack::ohio", "resp", ["smoke"], "id"),
        ("mlmRev::guImmun", "immun", ["rural", "kid2p", "momWork"], "comm"),
        ("mlmRev::Contraception", "use", ["urban"], "district"),
    ],
)
def test_no_false_alarm_on_public_data(name, response, arms, group):
    data = gm.read_data(name)
    others = set(data) - {response, group, "kid", "mom", "woman"} - ({"trt"} if "ap" in arms else set())
    data["event"] = (data[response] == data[response].iloc[0]).astype(int)
    fitted = opened(binomial(data, f"event ~ {' + '.join(sorted(others))} + (1 | {group})", nagq=3))
    assert [made_from_arm(fitted, fit_column(fitted, arm, "")) for arm in arms] == [[]] * len(arms)
