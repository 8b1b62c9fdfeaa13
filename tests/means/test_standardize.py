import numpy as np
import pytest
from support import NUMBERS, assert_close, binomial, make_trial, rscript

import pylme4gm as gm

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


def test_a_term_that_depends_on_the_sample_is_refused():
    fit = binomial(dosed(), "y ~ I(dose - mean(dose)) + I(x - mean(x)) + (1 | id)")
    with pytest.raises(gm.DataError, match="depends on the whole sample"):
        gm.marginal_means(fit, "dose", standardize="dose")
