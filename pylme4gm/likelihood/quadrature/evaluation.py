"""The record that both the numpy likelihood and the C kernel return."""

from dataclasses import dataclass

from pylme4gm.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The log-likelihood of K units under one quadrature rule, with its derivatives in the P parameters psi."""

    logliks: Array
    """(K,) each unit's log-likelihood, with every constant."""
    gradient: Array
    """(P,) the gradient of the rule's approximation, however few its nodes."""
    information: Array
    """(P, P) the observed information, by Louis's identity; zero unless asked for."""
    scores: Array
    """(K, P) each unit's share of the gradient; empty unless asked for."""

    @property
    def loglik(self) -> float:
        return float(self.logliks.sum())
