"""The options of `pylme4gm trial` that pair labels with values, as the Python functions take them."""

from collections.abc import Collection

from pylme4gm.errors import DataError


def number(text: str, flag: str, form: str) -> float:
    """The number in the text of a flag, whose right `form` an error shows."""
    try:
        return float(text)
    except ValueError:
        raise DataError(f"{flag} has {text!r} where a number should be. Write it as {form}.") from None


def number_or_column(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _pairs(texts: list[str], flag: str, alone: Collection[str] = ()) -> list[tuple[str | None, str]]:
    """LABEL=VALUE pairs with commas between. A label may hold = or a comma; a value with no label has None."""
    pairs: list[tuple[str | None, str]] = []
    for text in texts:
        pending = ""
        for part in text.split(","):
            label, sign, value = (pending + part).rpartition("=")
            if sign and label.strip() in dict(pairs):
                raise DataError(f"{flag} names {label.strip()!r} twice. Name it once.")
            if sign or value.strip() in alone:
                pairs.append((label.strip() if sign else None, value.strip()))
                pending = ""
            else:
                pending += f"{part},"
        if pending.strip(", "):
            pairs.append((None, pending[:-1].strip()))
    return pairs


def shifts(texts: list[str]) -> dict[str, float] | str | None:
    """--delta: the shift for each arm, or the name of a column of shifts."""
    pairs = _pairs(texts, "--delta")
    if len(pairs) == 1 and pairs[0][0] is None and isinstance(number_or_column(pairs[0][1]), str):
        return pairs[0][1]
    for text in (text for arm, text in pairs if arm is None):
        raise DataError(f"--delta {text!r} names no arm. Write it as --delta Active=-1, or name one column.")
    return {str(arm): number(text, "--delta", "--delta Active=-1") for arm, text in pairs} or None


def scenarios(texts: list[str], names: Collection[str]) -> list[str | dict[str, str]]:
    """--missing: its analyses, in order. All REASON=SCENARIO pairs make one, which stands where the first does."""
    pairs = _pairs(texts, "--missing", names)
    by_reason = {reason: name for reason, name in pairs if reason is not None}
    first = next(iter(by_reason), None)
    return [name if reason is None else by_reason for reason, name in pairs if reason in (None, first)] or ["at_random"]


def periods(texts: list[str]) -> dict[str, list[str]] | None:
    """--periods: each period's visits, from LABEL=VISIT,VISIT."""
    visits: dict[str, list[str]] = {}
    for text in texts:
        label, sign, listed = (part.strip() for part in text.partition("="))
        if not sign or label in visits:
            raise DataError(f"--periods {text!r} needs a label of its own. Write it as --periods 'Late=4,5,6'.")
        visits[label] = [visit.strip() for visit in listed.split(",")]
    return visits or None
