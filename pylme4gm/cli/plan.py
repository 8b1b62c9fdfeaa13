"""--plan: a command's options from a TOML file."""

import inspect
import json
import os
from collections.abc import Collection, Sequence
from typing import Any, get_args

from pylme4gm.cli.console import flag
from pylme4gm.errors import DataError, suggestion, warn
from pylme4gm.files.toml import read_toml

_PATHS = ("source", "data", "population", "report", "plot", "tipping_plot", "forest")
_OUTPUTS = ("output_format", "report", "plot", "tipping_plot", "forest")
# Text on the command line, which TOML may give as numbers.
_NUMBERS = ("nagq", "reference", "event", "sheet", "at", "planned")
_PAIRS = ("delta", "missing", "periods")


def _text(value: object) -> str | None:
    return str(value) if isinstance(value, str | int | float) and not isinstance(value, bool) else None


def _pair_texts(table: dict[str, Any]) -> list[str]:
    return [f"{key}={','.join(map(str, value)) if isinstance(value, list) else value}" for key, value in table.items()]


def _converted(name: str, value: Any, parameter: inspect.Parameter) -> Any:
    """A plan's value as the command line would give it, or None if it is of the wrong type."""
    annotation = str(get_args(parameter.annotation)[0])
    if name in _PAIRS:  # a table stands for its LABEL=VALUE texts, alone or among others in a list
        parts = value if isinstance(value, list) else [value]
        value = [text for part in parts for text in (_pair_texts(part) if isinstance(part, dict) else [part])]
    if isinstance(value, dict):
        return json.dumps(value, default=str) if name == "control" else None
    if "list" in annotation:
        texts = list(map(_text, value if isinstance(value, list) else [value]))
        return None if None in texts else texts
    if "bool" in annotation:
        return value if isinstance(value, bool) else None
    if "float" in annotation:
        return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else None
    return _text(value) if isinstance(value, str) or name in _NUMBERS else None


def _read_plan(path: str, keys: Collection[str]) -> dict[str, Any]:
    """The plan's values by key, with - read as _. An unknown or repeated key is refused."""
    content: dict[str, Any] = {}
    for written, value in read_toml(path).items():
        key = written.replace("-", "_")
        if content.setdefault(key, value) is not value or key not in keys:
            advice = suggestion(written, set(keys) - {key}) or " The keys are the command's options."
            raise DataError(f"The plan {path!r} has the key {written!r}, which is not known or is there twice.{advice}")
    return content


def with_plan(options: dict[str, Any], parameters: Sequence[inspect.Parameter]) -> dict[str, Any]:
    """The options, filled in from the plan, whose paths are from its folder. The command line wins, with a warning."""
    path, merged = options["plan"], dict(options)
    settable = [parameter for parameter in parameters if parameter.name not in ("plan", "source")]
    parameter_by_key = {flag(parameter.name)[2:].replace("-", "_"): parameter for parameter in settable}
    content = _read_plan(path, parameter_by_key)
    if "formula" in content or options["formula"] or options["source"] is None:  # else `data` is a saved model's table
        parameter_by_key["data"] = parameters[0]
    for key, given in content.items():
        parameter = parameter_by_key[key]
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
