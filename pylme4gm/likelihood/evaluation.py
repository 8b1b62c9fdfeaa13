"""What one pass over the rows gives. K units, P parameters."""

from dataclasses import dataclass

from pylme4gm.families import Array


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    logliks: Array
    """(K,) by unit."""
    gradient: Array
    """That of the finite rule."""
    information: Array
    """Observed, by Louis's identity; zero unless asked for."""
    scores: Array
    """(K, P) each unit's share of the gradient; empty unless asked for."""

    @property
    def loglik(self) -> float:
        return float(self.logliks.sum())
