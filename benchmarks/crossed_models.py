"""The crossed models that the benchmarks fit: subjects by items, simulated or public."""

import numpy as np
import pandas as pd
from scipy import special

import pylme4gm as gm
from pylme4gm.families import LINKS

FORMULAS = {
    "intercepts": "y ~ group + condition + x + (1 | subject) + (1 | item)",
    "slopes": "y ~ group + condition + x + (1 + condition | subject) + (1 + group | item)",
}
VERBAGG = "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"
INSTEVAL = "y ~ service + (1 | s) + (1 | d)"
ITEMS = {7_000: 35, 15_000: 50, 75_000: 100}


def subjects_by_items(kind, family, rows, items, seed=0):
    """A table in which every subject answers every item."""
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(rows), items)
    group, condition, x = subject % 2, (subject // 2 + item) % 2, rng.normal(size=rows).round(3)
    by_subject = rng.normal(size=(subject[-1] + 1, 2)) @ [[0.9, 0.15], [0, 0.45]]
    by_item = rng.normal(size=(items, 2)) @ [[0.6, -0.1], [0, 0.35]]
    effects = by_subject[subject, 0] + by_item[item, 0]
    if kind == "slopes":
        effects += by_subject[subject, 1] * condition + by_item[item, 1] * group
    eta = -0.3 + 0.4 * group + 0.3 * condition + 0.25 * x
    if family == "binomial":
        y = rng.binomial(1, special.expit(eta + effects))
    else:
        y = rng.poisson(np.exp(1 + eta + 0.6 * effects) * rng.gamma(3, 1 / 3, rows))
    return pd.DataFrame({"y": y, "group": group, "condition": condition, "x": x, "subject": subject, "item": item})


def timed_model(name):
    """The formula, table and family of one of `TIMED`."""
    if name == "VerbAgg":
        data = gm.read_data("lme4::VerbAgg")
        return VERBAGG, data.assign(y=(data["r2"] == "Y").astype(int)), "binomial"
    if name == "InstEval":
        data = gm.read_data("lme4::InstEval")
        return INSTEVAL, data.assign(y=(data["y"] > 3).astype(int))[["y", "service", "s", "d"]], "binomial"
    kind, family, rows = name.split("-")
    return FORMULAS[kind], subjects_by_items(kind, family, int(rows), ITEMS[int(rows)]), family


TIMED = [
    "VerbAgg",
    *(f"{kind}-{family}-{rows}" for rows in ITEMS for kind in FORMULAS for family in ("binomial", "negative_binomial")),
    "InstEval",
]


KINDS = ["logit", "probit", "cloglog", "grouped", "poisson", "negative_binomial"]
LAYOUTS = ["complete", "unbalanced", "nearly nested", "three factors", "slopes", "two slopes", "uncorrelated"]
_TERMS = {
    "three factors": "(1 | subject) + (1 | item) + (1 | rater)",
    "slopes": "(1 + t | subject) + (1 | item)",
    "two slopes": "(1 + t | subject) + (1 + arm | item)",
    "uncorrelated": "(1 + t || subject) + (1 | item)",
}


def _levels(layout, rng):
    """Each row's subject and item."""
    subjects, items = int(rng.integers(15, 50)), int(rng.integers(5, 14))
    if layout == "complete":
        return np.divmod(np.arange(subjects * items), items)
    subject = np.repeat(np.arange(subjects), 2 + rng.geometric(1 / 7, subjects))
    if layout == "nearly nested":
        strays = np.arange(len(subject)) % 40 == 0
        return subject, (subject + strays) % items
    return subject, rng.choice(items, len(subject), p=rng.dirichlet(np.full(items, 1.5)))


def random_model(number):
    """The kind, layout, formula and table of a small crossed model. A quarter of its true SDs are 0."""
    rng = np.random.default_rng([23, number])
    kind, layout = KINDS[number % len(KINDS)], LAYOUTS[number % len(LAYOUTS)]
    subject, item = _levels(layout, rng)
    n = len(subject)
    data = pd.DataFrame({"subject": subject, "item": item, "rater": rng.integers(0, 6, n), "arm": subject % 2})
    data = data.assign(x=rng.normal(size=n), t=rng.integers(0, 4, n) / 2)

    def effects(factor):
        sd = rng.choice([0, 0.3, 0.6, 1.2]) * (1 if kind in ("logit", "grouped") else 0.7)
        return sd * rng.normal(size=data[factor].max() + 1)[data[factor]]

    eta = rng.uniform(-1, 0.5) + data[["arm", "x", "t"]].to_numpy() @ rng.normal(0, 0.3, 3)
    eta += effects("subject") + effects("item") + effects("rater") * (layout == "three factors")
    eta += 0.7 * effects("subject") * data["t"].to_numpy() * (layout in LAYOUTS[4:])
    eta += 0.7 * effects("item") * data["arm"].to_numpy() * (layout == "two slopes")
    terms = "arm + x + t + " + _TERMS.get(layout, "(1 | subject) + (1 | item)")
    if kind in ("poisson", "negative_binomial"):
        data["days"], size = rng.uniform(0.5, 4, n), rng.choice([0.7, 2, 10, 50])
        frailty = rng.gamma(size, 1 / size, n) if kind == "negative_binomial" else 1
        data["y"] = rng.poisson(data["days"] * np.exp(eta) * frailty)
        return kind, layout, f"y ~ offset(log(days)) + {terms}", data
    data["n"] = rng.integers(1, 12, n) if kind == "grouped" else 1
    data["y"] = rng.binomial(data["n"], LINKS["logit" if kind == "grouped" else kind].inverse(eta))
    return kind, layout, f"{'cbind(y, n - y)' if kind == 'grouped' else 'y'} ~ {terms}", data
