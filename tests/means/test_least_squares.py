import numpy as np
import pytest
from support import COUNT, assert_close, binomial

import pylme4gm as gm
from pylme4gm.validation import peers


@pytest.mark.parametrize("comparison", [peers.glimmix, peers.genmod])
def test_sas(comparison):
    checks = list(comparison())
    assert checks and [check for check in checks if not check.passed] == []


@pytest.mark.parametrize(
    "fit",
    [
        lambda trial: binomial(trial, "y ~ arm * factor(visit) + site + poly(x, 2) + (1 | id)"),
        lambda trial: gm.glmer_nb("count ~ arm * x + factor(visit) + offset(log(days)) + (1 | site/id)", trial),
        lambda trial: gm.glmer("count ~ arm * factor(visit) + log(days)", trial, family="poisson"),
    ],
)
def test_emmeans(trial, fit):
    model = fit(trial)
    checks = list(peers.emmeans(model, ["arm", "visit"], "", 30 if "offset" in model.formula else None))
    assert checks and [check for check in checks if not check.passed] == []


def test_its_contrast_is_the_subject_specific_ratio(binary_fit, trial):
    count_fit = gm.glmer_nb(COUNT, trial)
    for fit, measure, per in ((binary_fit, "odds_ratio", None), (count_fit, "ratio", 30)):
        found = gm.contrast(gm.ls_means(fit, "arm", per=per, covariance="sandwich"), "arm", measure=measure).table.iloc[
            0
        ]
        own = fit.coefficient_table("sandwich").loc["armdrug"]
        assert_close([np.log(found["estimate"]), found["p_value"]], own[["estimate", "p_value"]])
    assert_close(
        gm.ls_means(count_fit, "arm", per=30).table["estimate"][0],
        30 * np.exp(count_fit.beta @ [1, 0, trial["x"].mean()]),
    )
    with pytest.raises(gm.DataError, match="'site', which is not among the model's terms"):
        gm.ls_means(binary_fit, "site")
