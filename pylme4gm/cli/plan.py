"""--plan: a command's options from a TOML file."""

import inspect
import json
import os
from collections.abc import Sequence
from typing import Any, get_args

from pylme4gm.cli.console import flag
from pylme4gm.errors import DataError, suggestion, warn
from pylme4gm.files.toml import read_toml

_PATHS = ("source", "data", "population", "report", "plot", "tipping_plot")
_OUTPUTS = ("output_format", "report", "plot", "tipping_plot")
# Text on the command line, which TOML may give as numbers.
_NUMBERS = ("nagq", "reference", "event", "sheet", "at", "planned")


def _text(value: object) -> str | None:
    return str(value) if isinstance(value, str | int | float) and not isinstance(value, bool) else None


def _converted(name: str, value: Any, parameter: inspect.Parameter) -> Any:
    """As the command line would give it, or None if it is of the wrong type."""
    kinds = str(get_args(parameter.annotation)[0])
    if isinstance(value, dict):
        return (
            [f"{arm}={shift}" for arm, shift in value.items()]
            if name == "delta"
            else json.dumps(value, default=str)
            if name == "control"
            else None
        )
    if "list" in kinds:
        texts = list(map(_text, value if isinstance(value, list) else [value]))
        return None if None in texts else texts
    if "bool" in kinds:
        return value if isinstance(value, bool) else None
    if "float" in kinds:
        return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else None
    return _text(value) if isinstance(value, str) or name in _NUMBERS else None


def with_plan(options: dict[str, Any], parameters: Sequence[inspect.Parameter]) -> dict[str, Any]:
    """Paths in the plan are from its own folder. An option on the command line wins, with a warning."""
    path, merged = options["plan"], dict(options)
    known = {flag(each.name)[2:].replace("-", "_"): each for each in parameters if each.name not in ("plan", "source")}
    content: dict[str, Any] = {}
    for key, value in read_toml(path).items():
        if content.setdefault(key.replace("-", "_"), value) is not value or key.replace("-", "_") not in known:
            advice = suggestion(key, set(known) - {key.replace("-", "_")}) or " The keys are the command's options."
            raise DataError(f"The plan {path!r} has the key {key!r}, which is not known or is there twice.{advice}")
    if "formula" in content or options["formula"] or options["source"] is None:  # else `data` is a saved model's table
        known["data"] = parameters[0]
    for key, given in content.items():
        parameter = known[key]
        name, value = parameter.name, _converted(key, given, parameter)
        if value is None:
            raise DataError(
                f"In the plan {path!r}, {key} = {given!r} is not a value that {flag(key)} takes. Correct it."
            )
        if name in _PATHS and value != "-" and "::" not in value:
            value = os.path.join(os.path.dirname(path), os.path.expanduser(value))
        if options[name] in (parameter.default, [], ()):
            merged[name] = value
        elif options[name] != value and name not in _OUTPUTS:
            warn([f"The command line departs from the plan: {key} is {options[name]!r}, not {value!r}."])
    return merged
