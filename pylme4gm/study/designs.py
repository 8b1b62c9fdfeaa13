"""Trial designs: the paper's form, and trials with visits, dropout and clusters."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import product
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pylme4gm.data.other_tools import check_family
from pylme4gm.errors import DataError, check_between, check_choice, check_whole, listing, suggestion
from pylme4gm.families import FAMILIES, Link, default_family
from pylme4gm.files.toml import read_toml

FORMULA = "y ~ x + treat + t + (1 | id)"
# (treat, t), in the paper's order, which is also that of Design.group_sizes.
CELLS = ((1, 0), (1, 1), (0, 0), (0, 1))
SIZE_MARK = ", n="
TRIAL_FIELDS = (
    "visits", "subjects", "effects", "correlation", "dropout", "after_dropout", "clusters", "cluster_sigma",
    "randomized",
)  # fmt: skip


def _checked_sd(name: str, value: float) -> float:
    return 0.0 if value == 0 else check_between(name, value, 0, 20)


@dataclass(frozen=True)
class Design:
    """Two arms, with g(mean) = b0 + b1 x + b2 treat + b3 t + a subject effect.

    Without `visits` it has the paper's form: two values of t, with the rows in `group_sizes`. With `visits`, t counts
    them from 0, and the fields from `subjects` on apply.
    """

    name: str
    family: Literal["binomial", "poisson", "negative_binomial"]
    coefficients: tuple[float, float, float, float]
    """Of the intercept, x, treat and t, on the logit or log scale."""
    sigma: float
    size: float | None = None
    baseline: Literal["bernoulli", "uniform", "normal"] = "uniform"
    """The distribution of x: 0 or 1 with equal chance, uniform from 0 to 1, or standard normal."""
    layout: Literal["time", "gender"] = "time"
    """With "time", t is a second visit of the same subjects; with "gender", each row is a subject."""
    group_sizes: tuple[int, int, int, int] = (200, 180, 200, 160)
    """Rows at (treat, t) = (1, 0), (1, 1), (0, 0) and (0, 1)."""
    visits: int | None = None
    subjects: int = 300
    """In both arms together."""
    effects: Literal["normal", "gamma"] = "normal"
    """With "gamma", exp(effect) is gamma with mean 1 and SD `sigma`, so its shape is 1 / sigma^2."""
    correlation: float = 1.0
    """Of a subject's normal effects at neighbouring visits."""
    dropout: tuple[float, float, float] | None = None
    """The logit of leaving before each visit after the first: an intercept, and the coefficients of x and of the last
    response (for a count, log(1 + count)). With one visit, of leaving at a uniform time or, if binary, unseen."""
    after_dropout: Literal["at_random", "jump_to_reference"] = "at_random"
    """The truth for those who left, and what the analysis assumes."""
    clusters: int | None = None
    cluster_sigma: float = 0.0
    randomized: Literal["subjects", "clusters"] = "subjects"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise DataError(f"name={self.name!r} must be text that names the design.")
        check_family(self.family, FAMILIES)
        check_choice("baseline", self.baseline, ["bernoulli", "uniform", "normal"])
        check_choice("layout", self.layout, ["time", "gender"])
        if (self.size is None) == (self.family == "negative_binomial"):
            raise DataError(f"size={self.size!r}: give a size for the negative binomial family, and for no other.")
        checked = {
            "coefficients": tuple(
                check_between("coefficients", number, -20, 20) for number in self._four_numbers("coefficients")
            ),
            "group_sizes": tuple(
                check_whole("group_sizes", number, 2, 1_000_000) for number in self._four_numbers("group_sizes")
            ),
            "sigma": _checked_sd("sigma", self.sigma),
            "size": None if self.size is None else check_between("size", self.size, 0),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_trial()
        sizes = self.group_sizes
        if self.layout == "time" and (sizes[1] > sizes[0] or sizes[3] > sizes[2]):
            raise DataError(f"group_sizes={sizes} has more subjects at the second visit than at the first. Swap them.")

    def _check_trial(self) -> None:
        if self.visits is None:
            for name in settings(self).keys() & set(TRIAL_FIELDS):
                raise DataError(f"{name}={getattr(self, name)!r} describes a trial with visits. Give visits too.")
            return
        if (self.layout, self.group_sizes) != (Design.layout, Design.group_sizes):
            raise DataError(f"visits={self.visits} replaces layout and group_sizes. Give subjects instead.")
        check_choice("effects", self.effects, ["normal", "gamma"])
        check_choice("after_dropout", self.after_dropout, ["at_random", "jump_to_reference"])
        check_choice("randomized", self.randomized, ["subjects", "clusters"])
        dropout = self.dropout
        if dropout is not None and (not isinstance(dropout, Sequence | np.ndarray) or len(dropout) != 3):
            raise DataError(f"dropout={dropout!r} must be three numbers.")
        subjects = check_whole("subjects", self.subjects, 4, 1_000_000)
        checked = {
            "visits": check_whole("visits", self.visits, 1, 100),
            "subjects": subjects,
            "correlation": 1.0 if self.correlation == 1 else check_between("correlation", self.correlation, -1, 1),
            "dropout": None
            if dropout is None
            else tuple(check_between("dropout", number, -20, 20) for number in dropout),
            "clusters": None if self.clusters is None else check_whole("clusters", self.clusters, 4, subjects // 2),
            "cluster_sigma": _checked_sd("cluster_sigma", self.cluster_sigma),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for name, needed, lacking in (
            ("cluster_sigma", "clusters", self.clusters is None),
            ("randomized", "clusters", self.clusters is None),
            ("after_dropout", "dropout", self.dropout is None),
            ("correlation", "normal effects", self.effects != "normal"),
            ("effects", "a sigma above 0", self.sigma == 0),
        ):
            if lacking and getattr(self, name) != getattr(Design, name):
                raise DataError(f"{name}={getattr(self, name)!r} needs {needed}.")

    def _four_numbers(self, name: str) -> Sequence[Any]:
        values = getattr(self, name)
        if not isinstance(values, Sequence | np.ndarray) or len(values) != 4:
            raise DataError(f"{name}={values!r} must be four numbers.")
        return list(values)

    @property
    def link(self) -> Link:
        return default_family(self.family).link


def settings(design: Design) -> dict[str, Any]:
    """The fields, less those of a trial that are at their defaults: a design of the paper's form has none."""
    values = asdict(design).items()
    return {name: value for name, value in values if name not in TRIAL_FIELDS or value != getattr(Design, name)}


_PAPER_MODELS: dict[str, dict[str, Any]] = {
    "logistic": {"family": "binomial", "coefficients": (-0.3, -3.0, 2.0, 0.2), "sigma": 0.5},
    "negbin": {"family": "negative_binomial", "coefficients": (0.3, -0.2, 0.3, 0.4), "sigma": 0.1, "size": 50},
}
PAPER_DESIGNS = {
    "_".join(parts): Design("_".join(parts), baseline=parts[1], layout=parts[2], **_PAPER_MODELS[parts[0]])  # type: ignore[arg-type]
    for parts in product(_PAPER_MODELS, ("bernoulli", "uniform"), ("gender", "time"))
}

DesignSpec = Design | str | os.PathLike[str]


def _from_table(table: object, source: str) -> Design:
    """The design in one TOML table. `source` names the file in errors."""
    known = [field.name for field in fields(Design)]
    if not isinstance(table, dict):
        raise DataError(f"{source}: start each design with a [[design]] line.")
    for key in table:
        if key not in known:
            raise DataError(
                f"{source} has the key {key!r}; a design takes {listing(known, 20)}.{suggestion(key, known)}"
            )
    if missing := [key for key in known[:4] if key not in table]:
        raise DataError(f"{source}: a design lacks {listing(missing)}. Add it.")
    try:
        return Design(**table)
    except DataError as error:
        as_in_toml = str(error).replace("=", " = ", 1)
        raise DataError(f"{source}, design {table['name']!r}: {as_in_toml}") from None


def _read_designs(source: str | os.PathLike[str]) -> list[Design]:
    """The designs in a TOML file: its [[design]] tables, or the file itself as one design."""
    content = read_toml(source)
    tables = content["design"] if list(content) == ["design"] else {"name": Path(source).stem, **content}
    return [_from_table(table, repr(str(source))) for table in (tables if isinstance(tables, list) else [tables])]


def resolve(designs: DesignSpec | Iterable[DesignSpec]) -> list[Design]:
    """Designs from records, built-in names, "paper" for all eight, and TOML files."""
    resolved: list[Design] = []
    for spec in designs if isinstance(designs, Iterable) and not isinstance(designs, str) else [designs]:
        if isinstance(spec, Design):
            resolved.append(spec)
        elif isinstance(spec, os.PathLike) or str(spec).endswith(".toml"):
            resolved += _read_designs(spec)
        else:
            check_choice("design", spec, ["paper", *PAPER_DESIGNS])
            resolved += PAPER_DESIGNS.values() if spec == "paper" else [PAPER_DESIGNS[spec]]
    names = [design.name for design in resolved]
    if not names or len(set(names)) < len(names):
        raise DataError(f"Give at least one design, each with its own name; got {listing(names) or 'none'}.")
    return resolved


def subject_count(design: Design) -> int:
    """The subjects in both arms together."""
    sizes = design.group_sizes
    return design.subjects if design.visits else sizes[0] + sizes[2] if design.layout == "time" else sum(sizes)


def resized(design: Design, subjects: int) -> Design:
    """The design with this many subjects, under a name that says so."""
    name = f"{design.name}{SIZE_MARK}{check_whole('sizes', subjects, 4, 1_000_000)}"
    scale = subjects / subject_count(design)
    if design.visits:
        return replace(design, name=name, subjects=subjects)
    first, second, third, fourth = (max(2, round(scale * size)) for size in design.group_sizes)
    return replace(design, name=name, group_sizes=(first, second, third, fourth))
