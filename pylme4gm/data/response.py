"""The response column: which of its values is the event."""

import numpy as np

from pylme4gm.data.columns import Column, Levels, label_text
from pylme4gm.errors import DataError, listing, suggestion

# (no event, event): spellings whose meaning is plain, in any case.
_PLAIN_PAIRS = (("no", "yes"), ("n", "y"), ("false", "true"), ("0", "1"))


def constant_response(name: str, value: object) -> DataError:
    return DataError(f"The response {name!r} is constant: it is {value} in every row used. There is nothing to fit.")


def _position(texts: list[str], event: object, name: str) -> int:
    wanted = label_text(event).strip()
    for spelled in (str, str.casefold):
        matches = [k for k, text in enumerate(texts) if spelled(text) == spelled(wanted)]
        if len(matches) == 1:
            return matches[0]
    raise DataError(
        f"event={event!r} is not a value of the response {name!r}, which has {listing(texts)}."
        + suggestion(wanted, texts)
    )


def event_levels(column: Column, event: object) -> Levels:
    """The response as two levels, the event second, as R's binomial family takes a factor."""
    levels = column.levels
    texts = levels.texts
    if len(texts) == 1:
        raise constant_response(column.name, repr(texts[0]))
    if len(texts) > 2:
        rarest = int(np.argmin(np.bincount(levels.codes)))
        place = column.where(int(np.argmax(levels.codes == rarest)))
        raise DataError(
            f"The response {column.name!r} has {len(texts):,} values ({listing(texts)}); a binary response has "
            f"two. The rarest, {texts[rarest]!r}, is first in the {place}. "
            "Correct it, or make it missing (na_values= when reading a file)."
        )
    if event is None:
        folded = {text.casefold() for text in texts}
        event = next((pair[1] for pair in _PLAIN_PAIRS if folded == set(pair)), None)
    if event is None:
        raise DataError(
            f"The response {column.name!r} has the values {listing(texts)}. Say which is the event, "
            f"as in event={texts[1]!r}."
        )
    position = _position(texts, event, column.name)
    return Levels((levels.codes == position).astype(np.int32), [levels.values[1 - position], levels.values[position]])
