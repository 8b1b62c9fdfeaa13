"""A test of the normal random effect, on which the marginal mean exp(eta + sigma^2 / 2) of a log link rests."""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.nesting import Block
from pylme4gm.likelihood.quadrature.marginal_integral import exact_mean
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import exact_node_count, point_at_estimates
from pylme4gm.model.inference.random_effects import whitened_parameters

_GAP = 0.05  # between the model's overall mean and the data's
_CRITICAL = 3.0  # for the score test of skewness, which also has to point the way that the gap does
_SIMULATED_UNITS, _MOST_SIMULATED_ROWS = 3000, 30_000
_SEED = 2020  # fixed, so that the same fit always gets the same warning


def _scores(point: Point, nodes: int) -> list[tuple[Array, Array]]:
    """For each grouping factor: its levels' scores for a third Hermite term in its first effect, and their others."""
    layout, inner, outer, scores = point.likelihood.layout, [], [], []
    for posterior in point.posteriors(nodes):
        moments = np.einsum("dkm,km->dk", posterior.u * (posterior.u**2 - 3), posterior.weights)
        inner.append(moments[0])
        outer.append(moments[layout.inner :, posterior.block.unit_starts][:1].ravel())
        scores.append(posterior.mean_scores)
    others = np.concatenate(scores, axis=1)
    others[-1] += point.size_scores()
    by_unit = [(np.concatenate(outer), point.likelihood.block.by_unit(others).T)] if layout.outer else []
    return [(np.concatenate(inner), others.T), *by_unit]


def _unexplained(extra: Array, others: Array) -> Array:
    """The residuals of the extra score on the model's own."""
    return extra - others @ np.linalg.lstsq(others, extra, rcond=1e-8)[0]


def _simulated(point: Point) -> Point:
    """At the same parameters, copies of the rows with responses drawn from the model."""
    likelihood, rng = point.likelihood, np.random.default_rng(_SEED)
    block, inner = likelihood.block, likelihood.layout.inner
    copies = max(1, min(-(-_SIMULATED_UNITS // likelihood.units), _MOST_SIMULATED_ROWS // len(block.y)))
    group = (block.group + len(block.unit) * np.arange(copies)[:, None]).ravel()
    unit = (block.unit + likelihood.units * np.arange(copies)[:, None]).ravel()
    X, Z, offset = (np.tile(values, copies) for values in (block.X, block.Z, block.offset))
    u = rng.standard_normal((likelihood.d, len(unit)))
    u[inner:] = u[inner:, unit]
    mean = np.exp(np.minimum(offset + point.gamma @ X + np.einsum("dn,dn->n", point.factor.T @ Z, u[:, group]), 30))
    y = rng.poisson(mean * (rng.gamma(1 / point.alpha, point.alpha, len(mean)) if point.alpha > 0 else 1)).astype(float)
    drawn = Block(rows=np.arange(len(y)), group=group, unit=unit, X=X, Z=Z, y=y, trials=np.ones(len(y)), offset=offset)
    return Likelihood(likelihood.model, likelihood.nesting, likelihood.variance_parameters, drawn).at(point.psi)


def _is_skewed(fit: FittedModel, sign: float) -> bool:
    """Whether a score test finds a random effect skewed in the direction of `sign`.

    A sample that lacks a far tail understates the score's variance, and one that has an outlier overstates the score,
    so it must reject both with the sample's variance and with the model's.
    """
    by_factor = [
        _unexplained(*pair) if len(pair[0]) > 2 * pair[1].shape[1] + 10 else np.zeros(1)
        for pair in _scores(point_at_estimates(fit), exact_node_count(fit))
    ]
    rejected = [sign * scores.sum() > _CRITICAL * np.sqrt(scores @ scores) for scores in by_factor]
    if not any(rejected):
        return False
    expected = [
        np.mean(_unexplained(*pair) ** 2)
        for pair in _scores(_simulated(point_at_estimates(fit)), exact_node_count(fit))
    ]
    return any(
        is_rejected and sign * scores.sum() > _CRITICAL * np.sqrt(len(scores) * variance)
        for is_rejected, scores, variance in zip(rejected, by_factor, expected, strict=True)
    )


def normality_warning(fit: FittedModel) -> list[str]:
    """A warning if the model's overall mean misses the observed one, and skewed random effects explain it."""
    model = fit.model
    if model.link_name != "log" or not model.terms or not fit.structure.has_scores:
        return []
    variance = whitened_parameters(fit).variance(
        point_at_estimates(fit).cells, [term.values for term in model.terms], len(model.y)
    )[0]
    expected = exact_mean(model.family.link, model.offset + model.X @ fit.estimates.beta, variance).sum()
    gap = expected / model.y.sum() - 1
    if abs(gap) <= _GAP or not _is_skewed(fit, -np.sign(gap)):
        return []
    return [
        f"The data contradict a normal random effect, and under a log link the marginal mean rests on it: the model's "
        f"overall mean is {abs(gap):.0%} {'above' if gap > 0 else 'below'} the observed one. trial_means() does not "
        "need that assumption."
    ]
