"""A fit's estimates, in lme4's parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """lme4's answer, for p coefficients, t variance parameters and q random effects."""

    beta: Array
    """(p,) on the link scale."""
    theta: Array
    """(t,) each term's lower Cholesky factor, by columns. For one random intercept, (sigma,)."""
    size: float
    """Infinite for the Poisson and binomial families."""
    modes: Array
    """(q,) the conditional modes, on the scale of the linear predictor, in the order of Z's columns."""
    nagq: int
    deviance: float
    """As lme4 reports it, which for nagq > 1 may lack the saturated term."""
    evaluations: float
    code: int
    """The optimiser's exit code; 0 is success."""
    gradient: Array | None = None
    hessian: Array | None = None
    """Finite differences of the deviance in (theta, beta), if lme4 took them."""
    by_r: bool = False
    """Whether the model was fitted in R, so that R's own covariance is the one to show."""

    @classmethod
    def from_r(cls, reply: dict[str, Any], nagq: int) -> "Estimates":
        """The estimates in R's reply, from a fit with `nagq` nodes."""

        def scalar(name: str) -> float:
            return float(np.ravel(reply[name])[0]) if np.size(reply.get(name, ())) else 0.0

        hessian = reply.get("hessian")
        if hessian is not None and hessian.shape != (len(reply["theta"]) + len(reply["beta"]),) * 2:
            hessian = None  # nAGQ = 0 differences theta alone
        return cls(
            beta=reply["beta"],
            theta=reply["theta"],
            size=scalar("size"),
            modes=reply["modes"].ravel(),
            nagq=nagq,
            deviance=scalar("deviance"),
            evaluations=scalar("evaluations"),
            code=int(scalar("code")),
            gradient=reply.get("gradient"),
            hessian=hessian,
        )

    def without_derivatives(self) -> "Estimates":
        return replace(self, gradient=None, hessian=None)

    def point_in(self, likelihood: Likelihood) -> Point:
        """The numpy likelihood at these estimates."""
        return likelihood.at(likelihood.parameters(self.beta, self.theta, self.size))
