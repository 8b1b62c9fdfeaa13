"""A fitted model with its data: what the public Fit holds, and what the rest of the package reads."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pylme4gm.data.frames import SOURCE
from pylme4gm.errors import warn
from pylme4gm.likelihood.arrays import Model
from pylme4gm.model.diagnosis import diagnose
from pylme4gm.model.inference import Inference


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where a fit came from."""

    formula: str
    event: str | None
    data: pd.DataFrame
    """Every column of the rows used."""
    n_dropped: int
    plain: bool
    """Whether lme4's own call, with its defaults, gave the estimates."""
    versions: dict[str, str]
    r_call: str | None = None
    """The call of a model that was fitted in R."""


@dataclass(frozen=True, kw_only=True)
class Fitted:
    inference: Inference
    provenance: Provenance
    loglik: float
    converged: bool
    messages: tuple[str, ...]

    @property
    def model(self) -> Model:
        return self.inference.model

    @property
    def data(self) -> pd.DataFrame:
        return self.provenance.data

    @property
    def size(self) -> float | None:
        return self.inference.estimates.size if self.model.family.has_size else None

    @property
    def n_parameters(self) -> int:
        found = self.inference.estimates
        return len(found.beta) + len(found.theta) + self.inference.free_size

    def criterion(self, penalty: float) -> float:
        return penalty * self.n_parameters - 2 * self.loglik

    @property
    def aic(self) -> float:
        return self.criterion(2)

    @property
    def bic(self) -> float:
        return self.criterion(math.log(len(self.model.y)))

    def vcov(self) -> pd.DataFrame:
        names = self.model.names
        matrix = self.inference.covariance(self.inference.default_covariance).matrix
        return pd.DataFrame(matrix[: len(names), : len(names)], index=names, columns=names, copy=True)

    def coefficients(self) -> pd.DataFrame:
        beta, error = pd.Series(self.inference.estimates.beta, self.model.names), np.sqrt(np.diag(self.vcov()))
        z = beta / error
        return pd.DataFrame({"estimate": beta, "std_error": error, "z_value": z, "p_value": 2 * special.ndtr(-z.abs())})


def examine(inference: Inference, provenance: Provenance, notes: list[str]) -> Fitted:
    """Check the estimates, issue the warnings and freeze the record."""
    found = inference.estimates
    converged, findings = diagnose(inference)
    # For nAGQ > 1 lme4's own figure lacks the saturated term in some versions.
    loglik = inference.point.evaluate(found.nagq).loglik if found.nagq > 1 else -found.deviance / 2
    messages = tuple(dict.fromkeys(text for text in notes + findings if "boundary (singular) fit" not in text))
    warn(messages)
    # read_data has warned of these already.
    messages = tuple(dict.fromkeys([*provenance.data.attrs.get(SOURCE, {}).get("notes", ()), *messages]))
    return Fitted(inference=inference, provenance=provenance, loglik=loglik, converged=converged, messages=messages)
