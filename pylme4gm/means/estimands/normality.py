"""Under a log link the marginal mean is exp(eta + sigma^2 / 2) only if the random effect is normal. Is it?"""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.nesting import Block
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point
from pylme4gm.means.estimands.integral import exact_mean
from pylme4gm.model.inference import Inference
from pylme4gm.model.integrated import Integrated

_GAP = 0.05  # between the model's overall mean and the data's
_CRITICAL = 3.0  # for the score test of skewness, which also has to point the way that the gap does
_SIMULATED_UNITS, _MOST_SIMULATED_ROWS = 3000, 30_000
_SEED = 2020  # fixed, so that the same fit always gets the same warning


def _scores(point: Point, nodes: int) -> list[tuple[Array, Array]]:
    """For each grouping factor: its levels' scores for a third Hermite term in its first effect, and their others."""
    layout, inner, outer, scores = point.likelihood.layout, [], [], []
    for post in point.posteriors(nodes):
        moments = np.einsum("dkm,km->dk", post.u * (post.u**2 - 3), post.weights)
        inner.append(moments[0])
        outer.append(moments[layout.inner :, post.block.unit_starts][:1].ravel())
        scores.append(post.mean_scores)
    others = np.concatenate(scores, axis=1)
    others[-1] += point.size_scores()
    by_unit = [(np.concatenate(outer), point.likelihood.block.by_unit(others).T)] if layout.outer else []
    return [(np.concatenate(inner), others.T), *by_unit]


def _unexplained(extra: Array, others: Array) -> Array:
    return extra - others @ np.linalg.lstsq(others, extra, rcond=1e-8)[0]


def _simulated(point: Point) -> Point:
    """At the same parameters, copies of the rows with responses drawn from the model."""
    own, rng = point.likelihood, np.random.default_rng(_SEED)
    block, inner = own.block, own.layout.inner
    copies = max(1, min(-(-_SIMULATED_UNITS // own.units), _MOST_SIMULATED_ROWS // len(block.y)))
    group = (block.group + len(block.unit) * np.arange(copies)[:, None]).ravel()
    unit = (block.unit + own.units * np.arange(copies)[:, None]).ravel()
    X, Z, offset = (np.tile(each, copies) for each in (block.X, block.Z, block.offset))
    u = rng.standard_normal((own.d, len(unit)))
    u[inner:] = u[inner:, unit]
    mean = np.exp(np.minimum(offset + point.gamma @ X + np.einsum("dn,dn->n", point.factor.T @ Z, u[:, group]), 30))
    y = rng.poisson(mean * (rng.gamma(1 / point.alpha, point.alpha, len(mean)) if point.alpha > 0 else 1)).astype(float)
    drawn = Block(rows=np.arange(len(y)), group=group, unit=unit, X=X, Z=Z, y=y, trials=np.ones(len(y)), offset=offset)
    return Likelihood(own.model, own.nesting, own.variance_parameters, drawn).at(point.psi)


def _is_skewed(inference: Integrated, sign: float) -> bool:
    """A score test. A sample that lacks a far tail understates the score's variance, and one that has an outlier
    overstates the score, so it must reject both with the sample's variance and with the model's."""
    found = [
        _unexplained(*pair) if len(pair[0]) > 2 * pair[1].shape[1] + 10 else np.zeros(1)
        for pair in _scores(inference.point, inference.nodes)
    ]
    rejected = [sign * own.sum() > _CRITICAL * np.sqrt(own @ own) for own in found]
    if not any(rejected):
        return False
    expected = [np.mean(_unexplained(*pair) ** 2) for pair in _scores(_simulated(inference.point), inference.nodes)]
    return any(
        first and sign * own.sum() > _CRITICAL * np.sqrt(len(own) * variance)
        for first, own, variance in zip(rejected, found, expected, strict=True)
    )


def normality_warning(inference: Inference) -> list[str]:
    model = inference.model
    if model.link_name != "log" or not model.terms or not isinstance(inference, Integrated):
        return []
    variance = inference.variance_parameters.variance(
        inference.point.cells, [term.values for term in model.terms], len(model.y)
    )[0]
    expected = exact_mean(model.family.link, model.offset + model.X @ inference.estimates.beta, variance).sum()
    gap = expected / model.y.sum() - 1
    if abs(gap) <= _GAP or not _is_skewed(inference, -np.sign(gap)):
        return []
    return [
        f"The data contradict a normal random effect, and under a log link the marginal mean rests on it: the model's "
        f"overall mean is {abs(gap):.0%} {'above' if gap > 0 else 'below'} the observed one. trial_means() does not "
        "need that assumption."
    ]
