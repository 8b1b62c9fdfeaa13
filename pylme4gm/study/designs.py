"""Trial designs of the paper's form, and drawing one trial from them."""

import os
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd

from pylme4gm.errors import DataError, check_between, check_choice, check_whole, listing, suggestion
from pylme4gm.families import FAMILIES, Link
from pylme4gm.files.read import existing_file

FORMULA = "y ~ x + treat + t + (1 | id)"
# (treat, t), in the paper's order, which is also that of Design.group_sizes.
CELLS = ((1, 0), (1, 1), (0, 0), (0, 1))


@dataclass(frozen=True)
class Design:
    """Two arms at two values of t, with g(mean) = b0 + b1 x + b2 treat + b3 t + a subject effect."""

    name: str
    family: Literal["binomial", "poisson", "negative_binomial"]
    coefficients: tuple[float, float, float, float]
    """Of the intercept, x, treat and t, on the logit or log scale."""
    sigma: float
    size: float | None = None
    baseline: Literal["bernoulli", "uniform"] = "uniform"
    """The distribution of x: 0 or 1 with equal chance, or uniform from 0 to 1."""
    layout: Literal["time", "gender"] = "time"
    """With "time", t is a second visit of the same subjects; with "gender", each row is a subject."""
    group_sizes: tuple[int, int, int, int] = (200, 180, 200, 160)
    """Rows at (treat, t) = (1, 0), (1, 1), (0, 0) and (0, 1)."""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise DataError(f"name={self.name!r} must be text that names the design.")
        check_choice("family", self.family, FAMILIES)
        check_choice("baseline", self.baseline, ["bernoulli", "uniform"])
        check_choice("layout", self.layout, ["time", "gender"])
        if (self.size is None) == (self.family == "negative_binomial"):
            raise DataError(f"size={self.size!r}: give a size for the negative binomial family, and for no other.")
        checked = {
            "coefficients": tuple(check_between("coefficients", each, -20, 20) for each in self._four("coefficients")),
            "group_sizes": tuple(check_whole("group_sizes", each, 2, 1_000_000) for each in self._four("group_sizes")),
            "sigma": 0.0 if self.sigma == 0 else check_between("sigma", self.sigma, 0, 20),
            "size": None if self.size is None else check_between("size", self.size, 0),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        sizes = self.group_sizes
        if self.layout == "time" and (sizes[1] > sizes[0] or sizes[3] > sizes[2]):
            raise DataError(f"group_sizes={sizes} has more subjects at the second visit than at the first. Swap them.")

    def _four(self, name: str) -> Sequence[Any]:
        values = getattr(self, name)
        if not isinstance(values, Sequence | np.ndarray) or len(values) != 4:
            raise DataError(f"{name}={values!r} must be four numbers.")
        return list(values)

    @property
    def link(self) -> Link:
        return next(iter(FAMILIES[self.family].values())).link


_PAPER_MODELS: dict[str, dict[str, Any]] = {
    "logistic": {"family": "binomial", "coefficients": (-0.3, -3.0, 2.0, 0.2), "sigma": 0.5},
    "negbin": {
        "family": "negative_binomial",
        "coefficients": (0.3, -0.2, 0.3, 0.4),
        "sigma": 0.1,
        "size": 50,
    },
}
PAPER_DESIGNS = {
    "_".join(parts): Design("_".join(parts), baseline=parts[1], layout=parts[2], **_PAPER_MODELS[parts[0]])  # type: ignore[arg-type]
    for parts in product(_PAPER_MODELS, ("bernoulli", "uniform"), ("gender", "time"))
}

DesignSpec = Design | str | os.PathLike[str]


def _from_table(table: object, source: str) -> Design:
    known = [field.name for field in fields(Design)]
    if not isinstance(table, dict):
        raise DataError(f"{source}: start each design with a [[design]] line.")
    for key in table:
        if key not in known:
            raise DataError(f"{source} has the key {key!r}; a design takes {listing(known)}.{suggestion(key, known)}")
    if missing := [key for key in known[:4] if key not in table]:
        raise DataError(f"{source}: a design lacks {listing(missing)}. Add it.")
    try:
        return Design(**table)
    except DataError as error:
        as_in_toml = str(error).replace("=", " = ", 1)
        raise DataError(f"{source}, design {table['name']!r}: {as_in_toml}") from None


def _read_designs(source: str | os.PathLike[str]) -> list[Design]:
    path = existing_file(source)
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError, OSError) as error:
        raise DataError(f"{str(source)!r} is not a TOML file in UTF-8: {error}. Correct it.") from error
    tables = content["design"] if list(content) == ["design"] else {"name": path.stem, **content}
    return [_from_table(table, repr(str(source))) for table in (tables if isinstance(tables, list) else [tables])]


def resolve(designs: DesignSpec | Iterable[DesignSpec]) -> list[Design]:
    """Designs from records, built-in names, "paper" for all eight, and TOML files."""
    found: list[Design] = []
    for each in designs if isinstance(designs, Iterable) and not isinstance(designs, str) else [designs]:
        if isinstance(each, Design):
            found.append(each)
        elif isinstance(each, os.PathLike) or str(each).endswith(".toml"):
            found += _read_designs(each)
        else:
            check_choice("design", each, ["paper", *PAPER_DESIGNS])
            found += PAPER_DESIGNS.values() if each == "paper" else [PAPER_DESIGNS[each]]
    names = [design.name for design in found]
    if not names or len(set(names)) < len(names):
        raise DataError(f"Give at least one design, each with its own name; got {listing(names) or 'none'}.")
    return found


def fixed_predictor(design: Design, trial: pd.DataFrame) -> np.ndarray:
    b0, b1, b2, b3 = design.coefficients
    return b0 + (b1 * trial["x"].to_numpy() + b2 * trial["treat"].to_numpy() + b3 * trial["t"].to_numpy())


def simulate_trial(design: DesignSpec, *, rng: np.random.Generator | int) -> pd.DataFrame:
    """Draw one trial: the columns id, y, x, treat and t, and `effect`, the subject's true random effect.

    `design` is a Design, a built-in name or a TOML file with one design. `rng` is a numpy Generator or a seed.
    """
    chosen, *others = resolve(design)
    if others:
        raise DataError(f"design={design!r} holds {len(others) + 1} designs. Give one.")
    if not isinstance(rng, np.random.Generator):
        rng = np.random.default_rng(check_whole("rng", rng, 0))
    sizes = chosen.group_sizes
    treat, t = np.repeat(CELLS, sizes, axis=0).T
    subject = np.arange(len(t))
    if chosen.layout == "time":  # the subjects who drop out are the last of each arm
        subject = np.concatenate(
            [first + np.arange(n) for first, n in zip((0, 0, sizes[0], sizes[0]), sizes, strict=True)]
        )
    count = subject.max() + 1
    x = rng.uniform(size=count) if chosen.baseline == "uniform" else rng.integers(0, 2, count).astype(float)
    effect = chosen.sigma * rng.standard_normal(count)
    trial = pd.DataFrame({"id": subject + 1, "x": x[subject], "treat": treat, "t": t, "effect": effect[subject]})
    mean = chosen.link.mean(fixed_predictor(chosen, trial) + effect[subject])[0]
    if chosen.size is not None:
        mean = mean * rng.gamma(chosen.size, 1 / chosen.size, len(mean))
    if mean.max() > 1e15:
        raise DataError(
            f"Design {chosen.name!r} gives a mean count of {mean.max():.2g}. Lower its coefficients or sigma."
        )
    trial.insert(1, "y", rng.binomial(1, mean) if chosen.family == "binomial" else rng.poisson(mean))
    return trial
