"""A fitted model with its data: what the public Fit holds, and what the rest of the package reads."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from pylme4gm.data.columns import Column
from pylme4gm.data.frames import SOURCE, find_column
from pylme4gm.errors import warn
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.estimation.covariance import CovarianceKind
from pylme4gm.model.column_roles import ColumnRoles
from pylme4gm.model.diagnosis import diagnose
from pylme4gm.model.inference import Inference


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where a fit came from."""

    formula: str
    event: str | None
    data: pd.DataFrame
    """Every column of the rows used."""
    unused: pd.DataFrame | None
    """The rows that were dropped for missing values; None if they are not known."""
    roles: ColumnRoles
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
    _columns: dict[str, Column] = field(default_factory=dict)

    def column(self, name: str, asked_by: str) -> Column:
        """Typed once, so that its levels are found once."""
        if name not in self._columns:
            self._columns[name] = find_column(self.data, name, asked_by)
        return self._columns[name]

    @property
    def model(self) -> ModelArrays:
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

    def vcov(self, kind: CovarianceKind | None = None) -> pd.DataFrame:
        names, matrix = self.model.names, self.inference.fit_covariance(kind).matrix
        return pd.DataFrame(matrix[: len(names), : len(names)], index=names, columns=names, copy=True)

    def coefficients(self, kind: CovarianceKind | None = None) -> pd.DataFrame:
        beta, error = pd.Series(self.inference.estimates.beta, self.model.names), np.sqrt(np.diag(self.vcov(kind)))
        z = beta / error
        return pd.DataFrame({"estimate": beta, "std_error": error, "z_value": z, "p_value": 2 * special.ndtr(-z.abs())})


def examine(inference: Inference, provenance: Provenance, notes: list[str]) -> Fitted:
    """Check the estimates, issue the warnings and freeze the record."""
    notes = [text for text in notes if "boundary (singular) fit" not in text]
    doubted = any(text.startswith("R: ") for text in notes)
    converged, findings = diagnose(inference, provenance.formula, doubted)
    # A saved fit's own finding of this kind may be worded for another release.
    notes = [text for text in notes if not (inference.singular and text.startswith("Singular fit"))]
    messages = tuple(dict.fromkeys(notes + findings))
    warn(messages)
    # read_data has warned of these already.
    messages = tuple(dict.fromkeys([*provenance.data.attrs.get(SOURCE, {}).get("notes", ()), *messages]))
    return Fitted(
        inference=inference, provenance=provenance, loglik=inference.loglik, converged=converged, messages=messages
    )
