"""Conditions that select rows. R parses and evaluates them, after the same check as a formula's."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from pylme4gm import limits, rbridge
from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column
from pylme4gm.data.formula import FUNCTIONS, Formula, Node, check_value, on_one_line, syntax_node
from pylme4gm.data.frames import find_column
from pylme4gm.data.recipe import column_for_r
from pylme4gm.errors import DataError, FormulaError, listing, suggestion
from pylme4gm.notices import add_warning, collected

_MISTAKES = {"=": "==", "&&": "&", "||": "|", "<-": "< -"}
_ORDERINGS = ("<", "<=", ">", ">=")


@dataclass(frozen=True)
class Condition:
    """A checked R expression that is true of the rows to keep."""

    text: str
    argument: str
    """What the user gave it as, for messages."""
    root: Node
    columns: list[str]


def _nodes(node: Node) -> Iterator[Node]:
    yield node
    for argument in node.arguments:
        yield from _nodes(argument)


def parse_condition(text: str, argument: str) -> Condition:
    """The checked condition that the user gave as `argument`. FormulaError if it is not one."""
    example = """Write it as in 'PARAMCD == "X" & is.na(DTYPE)'."""
    if "\0" in text or len(text) > limits.FORMULA_CHARACTERS:
        raise FormulaError(f"{argument} must be text of at most {limits.FORMULA_CHARACTERS:,} characters. {example}")
    try:
        parsed = rbridge.call("parse_formula", text=on_one_line(text), max_depth=limits.FORMULA_DEPTH)
        root, checked = syntax_node(parsed["tree"]), Formula(text, functions=FUNCTIONS | {"is.na"})
        for node in _nodes(root):
            if node.is_call(*_MISTAKES):
                raise FormulaError(f"Write {_MISTAKES[node.text]} for {node.text}.")
        check_value(root, checked, "label")
    except FormulaError as error:
        cause = str(error).partition("\nWrite it as")[0].replace("formula", "condition")
        raise FormulaError(f"{argument} {text!r}: {cause} {example}") from None
    return Condition(parsed["text"][0], argument, root, list(checked.roles))


def _strings(node: Node) -> list[str]:
    """The text constants in a node that is one, or a c() of them."""
    strings = []
    for element in node.arguments if node.is_call("c") else [node]:
        if element.kind == "constant" and element.text.startswith('"'):
            with suppress(ValueError, SyntaxError):
                strings.append(ast.literal_eval(element.text))
    return strings


def _check_comparison(node: Node, columns: dict[str, Column], argument: str) -> None:
    """Refuse to compare a number with text, which R would do as text, and warn of a label that no row has."""
    for name, other in (node.arguments, node.arguments[::-1]):
        column = columns.get(name.text) if name.kind == "name" else None
        if column is None or column.missing.all():
            continue
        labelled, labels = column.kind in ("text", "category"), _strings(other)
        if (labelled and node.text in _ORDERINGS) or (column.kind == "number" and labels):
            held = "labels, which have no order here" if labelled else "numbers, so write the value without quotes"
            raise DataError(f"{argument} compares {column.name!r} with {node.text}, but it holds {held}.")
        if "" in labels:
            raise DataError(
                f'{argument} compares {column.name!r} with "", but blank text is missing. Use is.na({column.name}).'
            )
        for label in labels if labelled else ():
            if label not in column.levels.texts:
                known = suggestion(label, column.levels.texts) or f" It has {listing(column.levels.texts)}."
                add_warning(f"{argument}: no row of {column.name!r} is {label!r}.{known}")


def _evaluate(frame: pd.DataFrame, condition: Condition) -> Array:
    """For each row, 1 where the condition is true, 0 where it is false and -1 where it is missing."""
    argument = condition.argument
    columns = {name: find_column(frame, name, argument, FormulaError) for name in condition.columns}
    add_warning(*(text for column in columns.values() for text in column.changes))
    for node in _nodes(condition.root):
        if node.is_call("==", "!=", "%in%", *_ORDERINGS) and len(node.arguments) == 2:
            _check_comparison(node, columns, argument)
    data = [
        column_for_r(column) | ({"kind": "text"} if column.kind in ("text", "category") else {})
        for column in columns.values()
    ]
    return rbridge.call_with_warnings(
        "evaluate_condition", text=condition.text, data=data, count=len(frame), argument=argument
    )


def select(frame: pd.DataFrame, condition: Condition) -> tuple[Array, int, list[str]]:
    """The mask of the rows where the condition is true, the count of those where it is missing, and the warnings."""
    with collected() as notices:
        truth = _evaluate(frame, condition)
    kept, unknown = truth > 0, int((truth < 0).sum())
    if not kept.any():
        missing = f" It is missing in {unknown:,}; is.na() tests for a blank." if unknown else ""
        problem = f"{condition.argument} {condition.text!r} keeps none of the {len(frame):,} rows.{missing}"
        raise DataError(" ".join([problem, *notices.warnings]))
    return kept, unknown, notices.warnings
