"""One fit of each kind of model, shared by the tests of predictions, random effects and intraclass correlations."""

from functools import cache

import numpy as np
from scipy import special
from support import make_trial

import pylme4gm as gm
from pylme4gm.errors import muted

MODELS = {
    "binary": ("y ~ arm * factor(visit) + scale(x) + (1 | id)", "binomial", {}),
    "grouped": ("cbind(events, trials - events) ~ arm + poly(x, 2) + (1 | id)", "binomial", {"link": "probit"}),
    "cloglog": ("y ~ arm + x + offset(log(days / 30)) + (1 | id)", "binomial", {"link": "cloglog"}),
    "negative binomial": ("count ~ arm + ns(x, 2) + offset(log(days)) + (1 | id)", None, {}),
    "no random term": ("count ~ arm + bs(x, 3) + offset(log(days))", "poisson", {}),
    "slopes": ("rich ~ arm + visit + (visit | id)", "poisson", {}),
    "nested": ("cbind(hits, 8 - hits) ~ arm + x + (1 | site / id)", "binomial", {}),
    "crossed": ("rich ~ arm + x + (visit || id) + (1 | rater)", "poisson", {}),
}


@cache
def study():
    """A trial whose `rich` and `hits` have effects of the subject, its slope, its site and the rater."""
    data, rng = make_trial(subjects=48), np.random.default_rng(1)
    data["rater"] = rng.choice(list("abcdefg"), len(data))

    def effect(name, sd):
        codes = data[name].factorize()[0]
        return rng.normal(0, sd, codes.max() + 1)[codes]

    eta = effect("id", 0.6) + effect("id", 0.25) * (data["visit"] - 2) + effect("site", 0.7) + effect("rater", 0.3)
    return data.assign(rich=rng.poisson(np.exp(1 + eta)), hits=rng.binomial(8, special.expit(eta + data["x"] / 2)))


@cache
def fitted(name):
    formula, family, options = MODELS[name]
    with muted():
        return gm.glmer(formula, study(), family=family, **options) if family else gm.glmer_nb(formula, study())


def new_rows():
    """Rows of known and new subjects, sites and raters, with covariates that no fitted row has."""
    rows = study().iloc[::17].copy()
    rows["x"], rows["days"] = np.linspace(-1.234, 1.567, len(rows)), rows["days"] + 0.5
    rows["arm"], rows["rater"] = rows["arm"].to_numpy()[::-1], np.roll(rows["rater"], 1)
    rows.loc[rows.index[:3], "id"] = [901, 902, 903]
    rows.loc[rows.index[0], ["site", "rater"]] = "elsewhere", "z"
    return rows
