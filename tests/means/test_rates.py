"""per= sets the exposure, and nothing else of the offset."""

import numpy as np
import pytest
from support import NUMBERS, assert_close, binomial

import pylme4gm as gm


def rates(trial, terms, per=30, **options):
    fit = gm.glmer(
        f"count ~ a + {terms} + (1 | id)",
        trial.assign(a=trial["id"] % 2, ln_days=np.log(trial["days"])),
        family="poisson",
    )
    return gm.marginal_means(fit, "a", per=per, **options).table[["observed", *NUMBERS]]


@pytest.mark.parametrize("options", [{}, {"standardize": "a"}])
@pytest.mark.parametrize(
    "terms",
    [
        "offset(log(days)) + offset(-0.5 * a)",
        "offset(2 + log(days) - 0.5 * a)",
        "offset(ln_days) + offset(a)",
    ],
)
def test_a_part_that_the_coefficients_absorb_changes_nothing(trial, terms, options):
    assert_close(rates(trial, terms, **options), rates(trial, "offset(log(days))", **options), rtol=1e-4)


def test_the_unit_is_that_inside_the_log(trial):
    assert_close(rates(trial, "offset(log(days / 10))", per=3), rates(trial, "offset(log(days))"), rtol=1e-4)


def test_a_term_that_uses_the_exposure_is_evaluated_there(trial):
    fit = gm.glmer("count ~ arm + log(days) + offset(log(days / 10)) + (1 | id)", trial, family="poisson")
    expected = np.exp(fit.beta.iloc[:2].cumsum() + fit.beta.iloc[2] * np.log(30) + fit.sigma**2 / 2) * 3
    for standardize in (None, "arm"):
        assert_close(gm.marginal_means(fit, "arm", per=3, standardize=standardize).table["estimate"], expected)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("offset(log(days)) + offset(log(trials))", "cannot tell what the exposure is"),
        ("offset(log(days) - log(365))", "cannot tell what the exposure is"),
        ("offset(2 * log(days))", "has the offset 2"),
        ("offset(-log(days))", "has the offset - log"),
        ("days + offset(log(days * trials))", "also uses 'days'"),
    ],
)
def test_an_exposure_that_is_not_plain_is_refused(trial, terms, message):
    with pytest.raises(gm.DataError, match=message):
        rates(trial, terms)


def test_under_cloglog_it_gives_a_risk(trial):
    fit = binomial(trial, "y ~ arm + offset(log(days)) + (1 | id)", link="cloglog")
    z, w = np.polynomial.hermite_e.hermegauss(80)
    expected = [w @ -np.expm1(-30 * np.exp(fit.beta @ [1, a] + fit.sigma * z)) / w.sum() for a in (0, 1)]
    table = gm.marginal_means(fit, "arm", per=30).table
    assert_close(table["estimate"], expected)
    assert_close(table["observed"], trial.groupby("arm")["y"].mean())
