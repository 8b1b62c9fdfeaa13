"""Does the fast fit of crossed factors cost accuracy? Random models, each fitted by us and twice by lme4.

    python benchmarks/crossed_accuracy.py FILE [MODELS]

Each model adds a line to FILE, and a run goes on from the lines that are there.

The cold fit is glmer's or glmer.nb's with its defaults. lme4's own figure for it carries the noise of its inner
iteration, so it is also scored by the numpy likelihood. The tight fit starts at our estimates and size. Its standard
errors are those of `vcov`, which takes the size as known, so ours are compared both as reported and with the size held.
"""

import json
import sys
import tempfile
from pathlib import Path

import timing  # noqa: F401

# isort: split
import numpy as np
import pandas as pd
from crossed_models import random_model

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.likelihood.laplace.likelihood import LaplaceLikelihood
from pylme4gm.model.inference.lme4_hessian import _differenced_in_numpy, invert_hessian

LOSS, ERROR = 1e-4, 0.01
TIGHT = """function(path, formula, family, theta, beta) tryCatch(suppressMessages(suppressWarnings({
  control <- lme4::glmerControl("bobyqa", tolPwrss = 1e-12, nAGQ0initStep = FALSE, optCtrl = list(rhoend = 1e-7))
  model <- lme4::glmer(as.formula(formula), read.csv(path), eval(str2lang(family)), control,
                       list(theta = theta, fixef = beta))
  sqrt(diag(as.matrix(vcov(model))))
})), error = function(e) NaN)"""


def tight_errors(fit, formula, data, family):
    from rpy2 import rinterface

    estimates = opened(fit).estimates
    start = [rinterface.FloatSexpVector(values.tolist()) for values in (estimates.theta, estimates.beta)]
    if np.isfinite(estimates.size):
        family = f"MASS::negative.binomial({estimates.size!r})"
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        return np.array(list(rinterface.evalr(TIGHT)(file.name, formula, family, *start)))


def errors_at_known_size(fit):
    covariance = invert_hessian(opened(fit), _differenced_in_numpy(opened(fit))[1])[0]
    return np.nan if covariance is None else np.sqrt(covariance.matrix.diagonal()[: len(fit.beta)])


def score(fit):
    likelihood, estimates = LaplaceLikelihood(opened(fit).model), opened(fit).estimates
    return likelihood.at(likelihood.parameters(estimates.beta, estimates.theta, estimates.size)).loglik


def compared(number):
    kind, layout, formula, data = random_model(number)
    fitter, options, family = gm.glmer_nb, {}, "poisson()"
    if kind == "poisson":
        fitter, options = gm.glmer, {"family": "poisson"}
    elif kind != "negative_binomial":
        link = "logit" if kind == "grouped" else kind
        fitter, options, family = gm.glmer, {"family": "binomial", "link": link}, f"binomial('{link}')"
    fit = fitter(formula, data, **options)
    try:
        cold = fitter(formula, data, warm_start=False, **options)
        loss, reported = score(cold) - score(fit), cold.loglik - fit.loglik
    except gm.FitError:
        loss = reported = np.nan
    errors, tight = fit.coefficients["std_error"].to_numpy(), tight_errors(fit, formula, data, family)
    return {
        "model": number,
        "kind": kind,
        "layout": layout,
        "loss": loss,
        "reported": reported,
        "vcov": np.abs(errors / tight - 1).max(),
        "size_held": np.abs(errors_at_known_size(fit) / tight - 1).max(),
        "singular": fit.singular,
        "converged": fit.converged,
        "fell_back": any("warm start failed" in message for message in fit.messages),
    }


def main(path, count=200):
    path = Path(path)
    path.touch()
    for number in range(len(path.read_text().splitlines()), int(count)):
        line = json.dumps(compared(number))
        with path.open("a") as file:
            print(line, file=file)
    table = pd.DataFrame(map(json.loads, path.read_text().splitlines()))
    print(table.groupby("kind")[["loss", "reported", "vcov", "size_held"]].max().rename(columns="worst {}".format))
    faults = {
        f"worse by over {LOSS}": table["loss"] > LOSS,
        "worse by that in the figure that each fit reports": table["reported"] > LOSS,
        f"a standard error over {ERROR:.0%} from vcov's": table["vcov"] > ERROR,
        "the same with the size held": table["size_held"] > ERROR,
        "the tight fit failed": table["vcov"].isna(),
        "lme4 took over": table["fell_back"],
        "not converged": ~table["converged"],
    }
    others = {
        f"better by over {LOSS}": table["loss"] < -LOSS,
        "cold lme4 failed": table["loss"].isna(),
        "singular": table["singular"],
    }
    print(*(f"{name}: {chosen.sum()} of {len(table)}" for name, chosen in (faults | others).items()), sep="\n")
    print(table[pd.DataFrame(faults).any(axis=1)].to_string(index=False))
    return int(((table["loss"] > LOSS) | (table["size_held"] > ERROR) | ~table["converged"]).any())


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
