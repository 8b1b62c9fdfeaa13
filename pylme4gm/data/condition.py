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

_MISTAKES = {"=": "==", "&&": "&", "||": "|", "<-": "< -"}
_ORDERINGS = ("<", "<=", ">", ">=")


@dataclass(frozen=True)
class Condition:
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
    found = []
    for each in node.arguments if node.is_call("c") else [node]:
        if each.kind == "constant" and each.text.startswith('"'):
            with suppress(ValueError, SyntaxError):
                found.append(ast.literal_eval(each.text))
    return found


def _check_comparison(node: Node, columns: dict[str, Column], argument: str, notes: list[str]) -> None:
    """R would compare a number with text as text, and say nothing of a label that no row has."""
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
                notes.append(f"{argument}: no row of {column.name!r} is {label!r}.{known}")


def select(frame: pd.DataFrame, condition: Condition, notes: list[str]) -> tuple[Array, int]:
    """Marks the rows where it is true, and counts those where it is missing."""
    argument = condition.argument
    own: list[str] = []
    columns = {name: find_column(frame, name, argument, FormulaError) for name in condition.columns}
    own += [text for column in columns.values() for text in column.changes]
    for node in _nodes(condition.root):
        if node.is_call("==", "!=", "%in%", *_ORDERINGS) and len(node.arguments) == 2:
            _check_comparison(node, columns, argument, own)
    data = [
        column_for_r(column) | ({"kind": "text"} if column.kind in ("text", "category") else {})
        for column in columns.values()
    ]
    found = rbridge.call("evaluate_condition", own, text=condition.text, data=data, count=len(frame), argument=argument)
    kept, unknown = found > 0, int((found < 0).sum())
    if not kept.any():
        missing = f" It is missing in {unknown:,}; is.na() tests for a blank." if unknown else ""
        raise DataError(
            " ".join([f"{argument} {condition.text!r} keeps none of the {len(frame):,} rows.{missing}", *own])
        )
    notes += own
    return kept, unknown
