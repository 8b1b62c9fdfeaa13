"""The arguments of glmer that say how to fit: checked by themselves, and then against the model."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pylme4gm import limits
from pylme4gm.errors import DataError, check_between, check_choice, check_flag, check_whole, listing
from pylme4gm.families import FAMILIES, LINKS, Family
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.model.structures import WITH_SCORES, Structure
from pylme4gm.notices import add_warning

_OPTIMIZERS = ("bobyqa", "Nelder_Mead", "nloptwrap", "nlminbwrap")
# R knows these, so they are no misspellings.
_UNSUPPORTED_LINKS = (*LINKS, "identity", "cauchit", "sqrt", "inverse")


@dataclass(frozen=True)
class Settings:
    """How a model is to be fitted."""

    size: float | None
    """None if it is to be estimated; infinite for the Poisson and binomial families."""
    nagq: int | None
    """None for "auto"."""
    warm_start: bool
    control: Mapping[str, Any] | None

    @property
    def handing_to_lme4(self) -> list[str]:
        """The arguments given that leave the optimisation to lme4."""
        return ["control="] * (self.control is not None) + ["warm_start=False"] * (not self.warm_start)


def checked_link(family: str, link: str | None) -> Family:
    """The family of that name with this link, or with its usual one."""
    links = FAMILIES[family]
    if link is None:
        return next(iter(links.values()))
    if link in _UNSUPPORTED_LINKS and link not in links:
        advice = " For a risk ratio, fit the logit and use contrast(measure='ratio')." if family == "binomial" else ""
        raise DataError(
            f"link={link!r} is not supported for the {family} family, which takes {listing(links)}.{advice}"
        )
    check_choice("link", link, links)
    return links[link]


def _check_control(value: Any, place: str = "control") -> None:
    """Raise DataError unless the value is a nested mapping of plain values, with known optimizers."""
    if not isinstance(value, Mapping):
        raise DataError(
            f"{place}={value!r} must be a mapping of glmerControl's arguments, as in {{'optimizer': 'bobyqa'}}."
        )
    for name, item in value.items():
        if not isinstance(name, str) or not name.isascii():
            raise DataError(f"{place} has the key {name!r}, which is not an argument of glmerControl.")
        if name == "optimizer":  # lme4 would call any R function of that name
            for optimizer in item if isinstance(item, list | tuple) else [item]:
                check_choice("optimizer", optimizer, _OPTIMIZERS)
        elif isinstance(item, Mapping):
            _check_control(item, f"{place}[{name!r}]")
        elif not isinstance(item, str | int | float):
            raise DataError(f"{place}[{name!r}]={item!r} must be text, a number, True, False or a mapping.")


def _copied(control: Mapping[str, Any]) -> dict[str, Any]:
    """Plain dicts that a fit can keep and pickle, and that later changes to the user's cannot reach."""
    return {name: _copied(item) if isinstance(item, Mapping) else copy.copy(item) for name, item in control.items()}


def checked_settings(size: float | None, nagq: object, warm_start: bool, control: Any) -> Settings:
    """The settings that the arguments of glmer give."""
    if size is not None and size != math.inf:
        size = check_between("size", size, 0)
    check_flag("warm_start", warm_start)
    if control is not None:
        _check_control(control)
        control = _copied(control)
    if isinstance(nagq, str):
        check_choice("nagq", nagq, ["auto"])
        return Settings(size, None, warm_start, control or None)
    return Settings(size, check_whole("nagq", nagq, 1, limits.NODES), warm_start, control or None)


def check_against_model(settings: Settings, model: ModelArrays, structure: Structure) -> None:
    """Refuse settings that cannot fit this model, and warn of those that do less, or more, than their names say."""
    nagq, handing = settings.nagq or 1, settings.handing_to_lme4
    columns = sum(term.width for term in model.terms)
    if not model.terms and settings.control is not None:
        raise DataError("control= is for lme4, which does not fit a model with no random term. Leave it out.")
    if not model.terms and nagq > 1:
        add_warning(f"nagq={nagq} has no effect: the model has no random term to integrate over.")
    if structure.in_paper:
        return
    if nagq > 1 and not structure.has_scores:
        raise DataError(f"nagq={nagq} needs a model with {WITH_SCORES}. Use nagq='auto' or 1.")
    if nagq > 1 and handing:
        raise DataError(
            f"nagq={nagq} cannot be used with control= or warm_start=False, which hand the fit to lme4: for "
            "these random effects it has only Laplace. Leave those out, or use nagq=1."
        )
    if nagq > 1 and nagq > limits.NODES_BY_COLUMNS[columns]:
        raise DataError(
            f"nagq={nagq} is too many for {columns} random columns, where the nodes multiply. Use at most "
            f"{limits.NODES_BY_COLUMNS[columns]}, or nagq='auto'."
        )
    if handing and settings.nagq is None and structure.has_scores:
        add_warning(
            f"With {' and '.join(handing)} the fit is lme4's, which for these random effects means Laplace's "
            f"approximation in place of quadrature. Leave {'them' if handing[1:] else 'it'} out for quadrature, "
            "or give nagq=1 if Laplace is what you want."
        )
