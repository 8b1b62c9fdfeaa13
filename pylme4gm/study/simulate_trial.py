"""Drawing one trial from a design, and the true means of its population."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, check_whole, warn
from pylme4gm.likelihood.quadrature.marginal_integral import exact_mean
from pylme4gm.study.designs import CELLS, Design, DesignSpec, resolve
from pylme4gm.study.unused_settings import design_warnings

_TRUTH_NODES = 96
# Where the truth depends on who leaves, it is a mean over this many subjects, drawn with a fixed seed.
_TRUTH_SUBJECTS, _TRUTH_BATCHES = 100_000, 10


def fixed_predictor(design: Design, x: Array, treat: Array | int, t: Array | int) -> Array:
    """b0 + b1 x + b2 treat + b3 t, on the link scale."""
    b0, b1, b2, b3 = design.coefficients
    return b0 + (b1 * x + b2 * treat + b3 * t)


def _baseline(design: Design, count: int, rng: np.random.Generator) -> Array:
    """(count,) draws of the covariate x."""
    if design.baseline == "normal":
        return rng.standard_normal(count)
    return rng.uniform(size=count) if design.baseline == "uniform" else rng.integers(0, 2, count).astype(float)


def _responses(design: Design, mean: Array, rng: np.random.Generator) -> Array:
    """A response drawn for each mean. A negative binomial is a Poisson whose mean has a gamma multiplier."""
    if design.size is not None:
        mean = mean * rng.gamma(design.size, 1 / design.size, mean.shape)
    if mean.max() > 1e15:
        raise DataError(
            f"Design {design.name!r} gives a mean count of {mean.max():.2g}. Lower its coefficients or sigma."
        )
    return rng.binomial(1, mean) if design.family == "binomial" else rng.poisson(mean)


def _paper_trial(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """A trial of the paper's form, with the rows in `group_sizes`."""
    sizes = design.group_sizes
    treat, t = np.repeat(CELLS, sizes, axis=0).T
    subject = np.arange(len(t))
    if design.layout == "time":  # the subjects who drop out are the last of each arm
        subject = np.concatenate(
            [first + np.arange(n) for first, n in zip((0, 0, sizes[0], sizes[0]), sizes, strict=True)]
        )
    count = int(subject.max()) + 1
    x = _baseline(design, count, rng)
    effect = design.sigma * rng.standard_normal(count)
    y = _responses(design, design.link.mean(fixed_predictor(design, x[subject], treat, t) + effect[subject])[0], rng)
    return pd.DataFrame({"id": subject + 1, "y": y, "x": x[subject], "treat": treat, "t": t, "effect": effect[subject]})


def _subject_effects(design: Design, count: int, rng: np.random.Generator) -> Array:
    """(count, visits) subject effects on the link scale: log-gamma and constant, or normal and AR(1)."""
    visits = design.visits or 1
    if design.effects == "gamma":
        multiplier = rng.gamma(design.sigma**-2, design.sigma**2, (count, 1))
        return np.repeat(np.log(np.maximum(multiplier, 1e-300)), visits, axis=1)
    effects = design.sigma * rng.standard_normal((count, visits))
    for t in range(1, visits):
        effects[:, t] = design.correlation * effects[:, t - 1] + np.sqrt(1 - design.correlation**2) * effects[:, t]
    return effects


def _follow_up(
    design: Design, x: Array, treat: Array | int, effects: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """(subjects, visits) responses, and the share of each period that was followed."""
    arm = np.broadcast_to(treat, x.shape)[:, None]
    mean = design.link.inverse(fixed_predictor(design, x[:, None], arm, np.arange(effects.shape[1])) + effects)
    followed = np.ones(mean.shape)
    if design.dropout is None:
        return _responses(design, mean, rng), followed
    start, by_x, by_last = design.dropout
    if design.visits == 1:
        leaves = rng.uniform(size=len(x)) < special.expit(start + by_x * x)
        followed[leaves, 0] = 0 if design.family == "binomial" else 1 - rng.uniform(size=leaves.sum())
        return _responses(design, mean * followed, rng), followed
    y = _responses(design, mean, rng)
    last = y[:, :-1] if design.family == "binomial" else np.log1p(y[:, :-1])
    stays = rng.uniform(size=last.shape) >= special.expit(start + by_x * x[:, None] + by_last * last)
    followed[:, 1:] = np.cumprod(stays, axis=1)
    return y, followed


def has_exposure(design: Design) -> bool:
    """Whether subjects have one count each, over a follow-up that may end early."""
    return design.visits == 1 and design.dropout is not None and design.family != "binomial"


def _visit_trial(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """A trial with a row for each subject and visit. y is missing after dropout."""
    count, visits = design.subjects, design.visits or 1
    cluster = np.arange(count) * (design.clusters or 1) // count
    treat = (cluster if design.randomized == "clusters" else np.arange(count)) % 2
    x, effects = _baseline(design, count, rng), _subject_effects(design, count, rng)
    effects = effects + design.cluster_sigma * rng.standard_normal(design.clusters or 1)[cluster, None]
    y, followed = _follow_up(design, x, treat, effects, rng)
    subject = np.repeat(np.arange(count), visits)
    columns = {
        "id": subject + 1,
        "y": y.ravel() if followed.all() else np.where(followed > 0, y, np.nan).ravel(),
        "x": x[subject],
        "treat": treat[subject],
        "t": np.tile(np.arange(visits), count),
        "effect": effects.ravel(),
    }
    columns |= {"cluster": cluster[subject] + 1} if design.clusters else {}
    return pd.DataFrame(columns | ({"exposure": followed.ravel()} if has_exposure(design) else {}))


def _integrated_means(design: Design, treat: int) -> Array:
    """(visits,) an arm's true means by quadrature. In the "gender" layout t is a covariate, and there is one."""
    if design.baseline == "bernoulli":
        x, weights = np.array([0.0, 1.0]), np.ones(2)
    elif design.baseline == "normal":
        x, weights = np.polynomial.hermite_e.hermegauss(_TRUTH_NODES)
    else:
        x, weights = np.polynomial.legendre.leggauss(_TRUTH_NODES)
        x = (x + 1) / 2
    variance = np.full(len(x), design.cluster_sigma**2 + design.sigma**2 * (design.effects == "normal"))
    by_visit = [
        exact_mean(design.link, fixed_predictor(design, x, treat, t), variance) for t in range(design.visits or 2)
    ]
    means, sizes = np.array(by_visit) @ weights / weights.sum(), np.reshape(design.group_sizes, (2, 2)).sum(axis=0)
    return means if design.visits or design.layout == "time" else np.array([means @ sizes / sizes.sum()])


def _drawn_means(design: Design, treat: int) -> Array:
    """(visits,) an arm's true means by simulation, for designs whose truth has no simple integral."""
    rng, total = np.random.default_rng(0), np.zeros(design.visits or 1)
    for _ in range(_TRUTH_BATCHES):
        x, effects = _baseline(design, _TRUTH_SUBJECTS, rng), _subject_effects(design, _TRUTH_SUBJECTS, rng)
        effects = effects + design.cluster_sigma * rng.standard_normal((_TRUTH_SUBJECTS, 1))
        own_arm_mean, after_dropout_mean = (
            design.link.inverse(fixed_predictor(design, x[:, None], arm, np.arange(len(total))) + effects)
            for arm in (treat, treat * (design.after_dropout == "at_random"))
        )
        followed = _follow_up(design, x, treat, effects, rng)[1]
        total += (followed * own_arm_mean + (1 - followed) * after_dropout_mean).mean(axis=0)
    return total / _TRUTH_BATCHES


@lru_cache(maxsize=64)
def _population_means(design: Design) -> Array:
    # A gamma multiplier has mean 1, so under a log link it drops out.
    has_integral = design.after_dropout == "at_random" and (design.effects == "normal" or design.link.name == "log")
    return np.array([(_integrated_means if has_integral else _drawn_means)(design, treat) for treat in (0, 1)])


def population_means(design: Design) -> Array:
    """(2, visits) the true mean of everyone under each arm, control first."""
    return _population_means(replace(design, name="any"))


def simulate_trial(design: DesignSpec, *, rng: np.random.Generator | int) -> pd.DataFrame:
    """Draw one trial: the columns id, y, x, treat and t, and `effect`, the subject's true random effect.

    A design with clusters adds `cluster`, and one with early withdrawal `exposure`. After dropout, y is missing.

    `design` is a Design, a built-in name or a TOML file with one design. `rng` is a numpy Generator or a seed.

    >>> import pylme4gm as gm
    >>> len(gm.simulate_trial("logistic_uniform_time", rng=1))
    740
    """
    chosen, *others = resolve(design)
    if others:
        raise DataError(f"design={design!r} holds {len(others) + 1} designs. Give one.")
    if not isinstance(rng, np.random.Generator):
        rng = np.random.default_rng(check_whole("rng", rng, 0))
    warn(design_warnings(chosen))
    return _visit_trial(chosen, rng) if chosen.visits else _paper_trial(chosen, rng)
