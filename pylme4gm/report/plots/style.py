"""What all plots share: colours, markers and wrapped text."""

import textwrap
from typing import Any

# Okabe and Ito's colour-blind safe palette, without its yellow. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "D", "v", "P", "<", ">")


def wrap(text: str, width: int, lines: int = 4) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return textwrap.fill(text, width, max_lines=lines, placeholder="…").replace("$", r"\$")


def style(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % len(COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}
