"""What the group means say of an argument that has no effect, or another effect than its name suggests."""

import numpy as np

from pylme4gm.errors import listing
from pylme4gm.means.estimands.groups import Targets
from pylme4gm.model.column_roles import OffsetPart
from pylme4gm.model.fitted import FittedModel


def _covariates_vary(targets: Targets) -> bool:
    """Whether the rows of some group differ in what the model predicts them from."""
    rows, counted = targets.rows, np.flatnonzero(targets.share > 0)
    example = np.zeros(targets.count, np.intp)
    example[targets.group[counted]] = counted
    first = example[targets.group[counted]]
    columns = (column for matrix in (rows.offset[:, None], rows.X, *rows.random) for column in matrix.T)
    return any(not np.allclose(column[counted], column[first], rtol=1e-12, atol=0) for column in columns)


def covariate_warnings(targets: Targets, at_mean: bool, random_covariates: bool, covariance: str | None) -> list[str]:
    """A warning if `at_mean` or `random_covariates` was asked for and changes nothing."""
    if random_covariates and covariance == "jackknife":
        return ["random_covariates=True has no effect: covariance='jackknife' already includes their sampling."]
    if not (at_mean or random_covariates) or _covariates_vary(targets):
        return []
    argument = "at_mean=True" if at_mean else "random_covariates=True"
    return [f"{argument} has no effect: within each group, every row has the same covariates."]


def exposure_term_warnings(exposure: OffsetPart, per: float) -> list[str]:
    """A warning if `per` does more than rescale, because the exposure is a covariate too."""
    if not exposure.elsewhere:
        return []
    return [
        f"per={per:g} does not only rescale: the model also has {listing(exposure.elsewhere)} outside the offset, so "
        "every row is predicted as if it had that exposure, and ratios can change with it. Give an exposure that "
        "subjects had."
    ]


def authors_fit_notes(fit: FittedModel) -> list[str]:
    """A note if method="authors" is applied to a fit by quadrature, which their script never makes."""
    nagq = fit.estimates.nagq
    if nagq <= 1 or not fit.model.terms:
        return []
    return [
        f"The authors' formulas are applied to a fit by quadrature ({nagq} nodes). For the numbers of their script, "
        "fit with nagq=1 and warm_start=False."
    ]
