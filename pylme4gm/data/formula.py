"""Checking a formula. R parses it; nothing in it is evaluated until this module has passed it."""

import math
import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from pylme4gm import limits, rbridge
from pylme4gm.data.other_tools import function_advice
from pylme4gm.errors import FormulaError

_BASES = {"poly": "degree", "ns": "df", "bs": "df", "cut": "breaks"}
_TO_FACTOR = {"factor", "as.factor", "relevel", "interaction"}
FUNCTIONS = frozenset(
    {*_BASES, *_TO_FACTOR, "I", "offset", "cbind", "c", "scale", "as.numeric", "as.integer", "ifelse"}
    | {"log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "sin", "cos", "tanh"}
    | {"round", "floor", "ceiling", "pmin", "pmax", "mean", "median", "sd", "min", "max", "qlogis", "plogis"}
)
_COMPARISONS = {"==", "!=", "%in%"}
_ARITHMETIC = {"+", "-", "*", "/", "^", "%%", "%/%", "<", "<=", ">", ">=", "&", "|", "!", "("}
_TERM_OPERATORS = {"+", "-", "*", "/", ":", "^", "%in%", "("}
_QUALIFIED = {"splines::ns": "ns", "splines::bs": "bs", "stats::poly": "poly", "stats::relevel": "relevel"}


@dataclass(frozen=True)
class Node:
    """A node of R's syntax tree."""

    kind: str  # call, name, number or constant
    text: str
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.text in names


@dataclass
class Formula:
    """A checked formula, and the part that each column plays in it."""

    text: str
    response: str | None = None
    """The response's column, if the left side is a bare name."""
    roles: dict[str, set[str]] = field(default_factory=dict)
    """By column: response, term (bare), number (in arithmetic), label (compared or made a factor), group."""
    groups: list[str] = field(default_factory=list)
    """The columns that are, alone, the grouping factor of a random term."""
    has_random_term: bool = False
    factors: set[str] = field(default_factory=set)
    """The columns that stand alone in factor() as a fixed term."""
    response_columns: list[str] = field(default_factory=list)
    """Every column on the left side."""
    exposures: dict[str, bool] = field(default_factory=dict)
    """The columns that an offset takes whole or takes the log of, each with whether it is taken whole."""

    functions: frozenset[str] = FUNCTIONS

    def use(self, name: str, role: str) -> None:
        if name == ".":
            raise FormulaError("The formula uses '.'. Name each column instead.")
        if name in ("...", "(weights)", "(offset)") or (name.startswith("..") and name[2:].isdigit()):
            raise FormulaError(f"R reserves the name {name!r}. Rename that column.")
        if name:
            self.roles.setdefault(name, set()).add(role)


def syntax_node(tree: dict[str, Any]) -> Node:
    kind, text = tree["label"]
    arguments = tuple(syntax_node(item) for item in tree.get("arguments", ()))
    keywords = tuple(tree.get("keywords") or [""] * len(arguments))
    return Node(kind, _QUALIFIED.get(text, text) if kind == "call" else text, arguments, keywords)


def _number(node: Node) -> float | None:
    if node.kind != "number":
        return None
    try:
        return float(node.text.rstrip("L"))
    except ValueError:
        return None


def _refuse_function(name: str) -> FormulaError:
    advice = function_advice(name, FUNCTIONS)
    return FormulaError(f"The formula calls {name[:60]}(), which is not allowed in a formula. {advice}")


def _check_basis(node: Node) -> None:
    """Refuse a basis whose size is not a small literal, since R could be asked for any amount of memory."""
    for position, (keyword, argument) in enumerate(zip(node.keywords, node.arguments, strict=True)):
        # R matches an argument by any start of its name.
        sized = any(name.startswith(keyword) for name in (_BASES[node.text], "degree")) if keyword else position
        is_list = argument.is_call("c") and len(argument.arguments) > 1 and node.text != "poly"
        if sized and not is_list and argument.kind != "constant":
            size = _number(argument)
            if size is None or not 0 < size <= limits.BASIS_COLUMNS:
                raise FormulaError(
                    f"The {_BASES[node.text]} of {node.text}() must be written as a number from 1 to "
                    f"{limits.BASIS_COLUMNS}, as in {node.text}(x, {_BASES[node.text]} = 3). It takes one column."
                )


def check_value(node: Node, formula: Formula, role: str) -> None:
    """Check an ordinary R expression, as inside log() or I(), and record its columns' roles in `formula`."""
    if node.kind == "name":
        formula.use(node.text, role)
    if node.kind != "call":
        return
    if node.text == ":":
        first, last = (_number(argument) for argument in (*node.arguments, node, node)[:2])
        if first is None or last is None or not abs(last - first) <= limits.COLUMNS:
            raise FormulaError(
                f"Inside a function, ':' must join two numbers at most {limits.COLUMNS} apart, as in 1:4. "
                "Write an interaction outside it."
            )
        return
    if node.text not in formula.functions | _COMPARISONS | _ARITHMETIC:
        raise _refuse_function(node.text)
    if node.text in _BASES:
        _check_basis(node)
    if node.text in _TO_FACTOR | _COMPARISONS:
        role = "label"
    elif node.text not in ("(", "I"):
        role = "number"
    for argument in node.arguments:
        check_value(argument, formula, role)


def _check_group(node: Node, formula: Formula) -> None:
    if node.is_call(":", "/", "("):
        for argument in node.arguments:
            _check_group(argument, formula)
    elif node.kind == "name":
        formula.use(node.text, "group")
    else:
        raise FormulaError("After the bar of a random term, name the grouping column: (1 | id) or (1 | site/id).")


def _exposures(node: Node, is_logged: bool = True) -> dict[str, bool]:
    """The columns of an offset, such as log(days / 365) or log_days, each with whether it is a log already."""
    if node.kind == "name":
        return {node.text: is_logged}
    if is_logged and node.is_call("log") and node.arguments:
        return _exposures(node.arguments[0], False)
    if node.is_call("(", "+") if is_logged else node.is_call("(", "*", "/"):
        parts = node.arguments[:1] if node.text == "/" else node.arguments
        return {name: logged for part in parts for name, logged in _exposures(part, is_logged).items()}
    return {}


def _check_terms(node: Node, formula: Formula, bars: list[Node], bracketed: bool = False) -> float:
    """Check the formula's own algebra. Returns an upper bound on the number of terms."""
    if node.is_call("|", "||") and len(node.arguments) == 2:
        if not bracketed:
            raise FormulaError("Put each random term in brackets, as in y ~ arm + (1 | subject).")
        bars.append(node)
        _check_group(node.arguments[1], formula)
        if node.arguments[1].kind == "name":
            formula.groups.append(node.arguments[1].text)
        return _check_terms(node.arguments[0], formula, bars) + 1
    if node.kind == "constant":
        raise FormulaError(f"{node.text} is not a term. Put a column name in backticks, not quotes: `my column`.")
    if not node.is_call(*_TERM_OPERATORS):
        if node.is_call("factor", "as.factor") and node.arguments and node.arguments[0].kind == "name":
            formula.factors.add(node.arguments[0].text)
        if node.is_call("offset") and node.arguments:
            formula.exposures |= _exposures(node.arguments[0])
        check_value(node, formula, "term")
        return 1
    counts = [_check_terms(argument, formula, bars, node.text == "(") for argument in node.arguments]
    count = sum(counts)
    if node.text == "^":
        power = _number(node.arguments[-1])
        if node.arguments[0].kind == "name":
            name = node.arguments[0].text
            raise FormulaError(f"In a formula, {name}^2 means just {name}. Write I({name}^2) for a power.")
        if power is None or not 1 <= power <= limits.FORMULA_DEPTH:
            raise FormulaError("The power of a group of terms must be a small number, as in (a + b + c)^2.")
        count = sum(math.comb(int(counts[0]), order) for order in range(1, int(power) + 1))
    elif node.text in ("*", ":"):
        count = math.prod(counts) + (count if node.text == "*" else 0)
    if count > limits.FORMULA_TERMS:
        raise FormulaError(f"The formula expands to over {limits.FORMULA_TERMS:,} terms. Use fewer interactions.")
    return count


def _check_response(node: Node, formula: Formula) -> None:
    if node.kind == "name":
        formula.response = node.text
    check_value(node, formula, "response" if formula.response else "number")
    formula.response_columns = list(formula.roles)


@lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    parsed = rbridge.call("parse_formula", text=text, max_depth=limits.FORMULA_DEPTH)
    root = syntax_node(parsed["tree"])
    if not root.is_call("~") or len(root.arguments) != 2:
        raise FormulaError(f"The formula {text[:80]!r} needs a response, '~' and terms: y ~ arm + (1 | subject).")
    formula = Formula(parsed["text"][0])
    bars: list[Node] = []
    _check_response(root.arguments[0], formula)
    _check_terms(root.arguments[1], formula, bars)
    formula.has_random_term = bool(bars)
    if formula.response and formula.roles[formula.response] != {"response"}:
        raise FormulaError(f"The response {formula.response!r} is also on the right side. Take it out there.")
    return formula


def _checked_text(text: object) -> str:
    """A formula's text on one line, if it is text of a length that R may be given."""
    if not isinstance(text, str) or "\0" in text:
        raise FormulaError(f"formula={text!r} must be text, such as 'y ~ arm + (1 | subject)'.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}. Shorten it."
        )
    return on_one_line(text)


def parse_formula(text: object) -> Formula:
    """The checked formula, with the role of each column."""
    return _parse(_checked_text(text))


def updated_formula(old: str, change: object) -> Formula:
    """The checked formula that R's `update` makes of `old`. In `change`, a dot stands for that side of `old`."""
    filled = rbridge.call("fill_dots", old=old, change=_checked_text(change), max_depth=limits.FORMULA_DEPTH)
    formula = parse_formula(filled["text"][0])  # its size is checked before R expands it
    if not filled["has_dot"][0]:
        return formula
    return parse_formula(rbridge.call("expand_formula", text=formula.text)[0])


def on_one_line(text: str) -> str:
    """The text on one line, since R ends a formula at a line break before '+'. A comment keeps its breaks."""
    return text if "#" in text else " ".join(text.splitlines()).strip()


def quoted_name(name: str) -> str:
    """A column's name as a formula needs it."""
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9._]*", name):
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`").replace("\n", "\\n") + "`"
