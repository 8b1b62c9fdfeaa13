"""Simulated trials with sites or slopes, for the other benchmarks."""

import numpy as np
import pandas as pd
from scipy import special

FORMULAS = {
    "sites": "y ~ arm + time + x + (1 | site) + (1 | id)",
    "slopes": "y ~ arm + time + x + (1 + time | id)",
    "intercept": "y ~ arm + time + x + (1 | id)",
}


def draw(kind, family, rows, rng, sigma=None, sites=40):
    """Four visits a subject. `eta` is the true fixed part, `effect` the random part and `variance` its variance."""
    binary, count = family == "binomial", rows // 4
    subject, time = np.repeat(np.arange(count), 4), np.tile(np.arange(4) / 3, count)
    sigma, other = sigma or (1.5 if binary else 0.6), 0.7 if binary else 0.4
    site, u = subject * sites // count, rng.standard_normal((2, count))
    effect, variance = sigma * u[0, subject], np.full(len(time), sigma**2)
    if kind == "sites":
        effect, variance = effect + other * rng.standard_normal(sites)[site], variance + other**2
    elif kind == "slopes":  # with a correlation of -0.3
        effect = effect + other * (-0.3 * u[0] + 0.91**0.5 * u[1])[subject] * time
        variance = variance - 0.6 * sigma * other * time + (other * time) ** 2
    x = rng.standard_normal(count)[subject]
    eta = (-0.4 if binary else 0.9) + 0.5 * (subject % 2) - 0.3 * time + 0.3 * x
    if binary:
        y = rng.binomial(1, special.expit(eta + effect))
    else:
        y = rng.poisson(np.exp(eta + effect) * rng.gamma(4, 1 / 4, len(time)))
    columns = {"y": y, "arm": subject % 2, "time": time, "x": x, "id": subject, "site": site}
    return pd.DataFrame({**columns, "eta": eta, "effect": effect, "variance": variance})
