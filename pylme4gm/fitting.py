"""The four ways to get a Fit: glmer, glmer_nb, read_rds and from_r."""

import math
import os
from collections.abc import Mapping
from typing import Any, Literal

from pylme4gm.data.other_tools import check_family
from pylme4gm.errors import DataError
from pylme4gm.exchange.imported import import_model
from pylme4gm.families import FAMILIES
from pylme4gm.files.source.loading import existing_file
from pylme4gm.fit import Fit, public_fit
from pylme4gm.model.fit_model import fit_model
from pylme4gm.model.settings import checked_link, checked_settings


def glmer(
    formula: str,
    data: Any,
    *,
    family: Literal["binomial", "poisson"],
    link: Literal["logit", "probit", "cloglog", "log"] | None = None,
    event: object = None,
    weights: str | None = None,
    nagq: int | Literal["auto"] = "auto",
    warm_start: bool = True,
    control: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a binomial or Poisson mixed model with lme4.

    Args:
        formula: An lme4 formula, such as "y ~ arm * visit + (1 | subject)", with or without random terms.
        data: A pandas or Polars DataFrame. It is not changed.
        family: "binomial" or "poisson".
        link: "logit" (the default), "probit" or "cloglog" for the binomial; "log" for the Poisson.
        event: The value of a two-valued response that counts as the event.
        weights: The column of trials behind a binomial proportion.
        nagq: Quadrature nodes, from 1 (Laplace) to 100. "auto" takes enough that more would move no
            estimate by 0.01 of its standard error.
        warm_start: Start lme4 at the optimum that numpy finds. With `nagq=1, warm_start=False` the fit
            is lme4's plain call, as the paper's authors make it.
        control: Arguments for lme4's glmerControl, such as {"optimizer": "bobyqa"}. Like `warm_start=False`, it
            hands the fit to lme4, which has only Laplace's approximation for slopes or several factors.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> round(fit.sigma, 1)
    1.2
    """
    check_family(family, ["binomial", "poisson"])
    family_with_link = checked_link(family, link)
    settings = checked_settings(math.inf, nagq, warm_start, control)
    return public_fit(fit_model(formula, data, family_with_link, event, weights, settings))


def glmer_nb(
    formula: str,
    data: Any,
    *,
    size: float | None = None,
    nagq: int | Literal["auto"] = "auto",
    warm_start: bool = True,
    control: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a negative binomial mixed model with lme4. The variance is mu + mu^2 / size.

    `size` fixes the size; by default it is estimated jointly with the rest, and is infinite where the
    Poisson model fits as well. The other arguments are those of `glmer`.

    >>> import pylme4gm as gm
    >>> fit = gm.glmer_nb("Days ~ Eth + Sex", gm.read_data("MASS::quine"))
    >>> round(fit.size, 1)
    1.2
    """
    settings = checked_settings(size, nagq, warm_start, control)
    return public_fit(fit_model(formula, data, FAMILIES["negative_binomial"]["log"], None, None, settings))


def fit_family(formula: str, data: Any, family: str, **options: Any) -> Fit:
    """`glmer_nb` or `glmer`, by the family's name."""
    if family == "negative_binomial":
        return glmer_nb(formula, data, **options)
    return glmer(formula, data, family=family, **options)  # type: ignore[arg-type]


def read_rds(path: str | os.PathLike[str], *, data: Any = None) -> Fit:
    """Open a glmer, glmer.nb, glm or glm.nb model saved by R's saveRDS or by `Fit.to_rds`, without refitting it.

    `data` is the table that was fitted; it supplies `by` columns that the model's frame lacks. An RDS
    file can run code, so open only files that you trust.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> fit.to_rds("fit.rds")
    >>> gm.read_rds("fit.rds").n_obs
    220
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path is a {type(path).__name__}. Give the path of an RDS file; from_r() takes a live model.")
    return public_fit(import_model(data, path=str(existing_file(path))))


def from_r(model: Any, *, data: Any = None) -> Fit:
    """Take a live model from rpy2, without refitting it. `data` is as in `read_rds`.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.from_r(fit.to_r()).n_obs
    220
    """
    if not hasattr(model, "__sexp__"):
        raise DataError(
            f"model is a {type(model).__name__}. Give an rpy2 object from glmer(); read_rds() opens a file."
        )
    return public_fit(import_model(data, model=model))
