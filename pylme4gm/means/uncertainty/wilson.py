"""Wilson's interval for a proportion of 0 or 1, and Newcombe's for a difference that involves one."""

from dataclasses import dataclass

import numpy as np

from pylme4gm.arrays import Array

_LARGEST_DEVIATE = 40.0


@dataclass(frozen=True, kw_only=True)
class Proportions:
    """What Q binomial means have to stand on. Each array is (Q,)."""

    subjects: Array
    """The number of independent subjects."""
    is_counted: Array
    """Whether the subjects are independent and no response of theirs was predicted."""
    on_boundary: Array
    """Whether such a mean is exactly 0 or 1, so that its jackknife has no spread."""

    def take(self, means: Array) -> "Proportions":
        return Proportions(**{name: values[means] for name, values in vars(self).items()})

    def effective_subjects(self, estimates: Array, variances: Array) -> Array:
        """The subjects where they are counted; elsewhere as many, at most, as would give this variance."""
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = np.minimum(estimates * (1 - estimates) / variances, self.subjects)
        return np.where(self.is_counted, self.subjects, np.where(implied > 0, implied, np.nan))


def wilson_limits(proportion: Array, subjects: Array, z: Array | float) -> tuple[Array, Array]:
    """The proportions that the score test does not reject at the normal quantile z."""
    proportion, spread = np.clip(proportion, 0, 1), z**2 / subjects
    centre, half = proportion + spread / 2, np.sqrt(spread * (proportion * (1 - proportion) + spread / 4))
    low, high = (centre - half) / (1 + spread), (centre + half) / (1 + spread)
    return np.where(proportion == 0, 0, low), np.where(proportion == 1, 1, high)


@dataclass(frozen=True)
class Newcombe:
    """A weighted sum of independent proportions, whose limits square and add the distances to Wilson's."""

    weights: Array
    proportions: Array
    subjects: Array

    def limits(self, z: float) -> tuple[float, float]:
        gaps = self.weights * (np.array(wilson_limits(self.proportions, self.subjects, z)) - self.proportions)
        estimate = self.weights @ self.proportions
        return estimate - np.linalg.norm(gaps.min(axis=0)), estimate + np.linalg.norm(gaps.max(axis=0))

    def deviate(self, null: float) -> float:
        """The signed z at which a limit reaches the null value, so that a test agrees with the interval."""
        from scipy.optimize import brentq  # slow to import, and rarely needed

        sign = np.sign(self.weights @ self.proportions - null)

        def beyond(z: float) -> float:
            return sign * (self.limits(z)[int(sign < 0)] - null)

        return sign * (_LARGEST_DEVIATE if beyond(_LARGEST_DEVIATE) >= 0 else brentq(beyond, 0, _LARGEST_DEVIATE))
