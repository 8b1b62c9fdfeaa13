"""Running a long simulation in pieces, so that the same command resumes it."""

import json
from pathlib import Path

from pylme4gm.errors import muted
from pylme4gm.output import write_text

PIECE = 50


def replicates(folder, name, count, one):
    """`one(number)` for each replicate, as JSON values. A finished piece is read from the folder."""
    Path(folder).mkdir(exist_ok=True)
    found = []
    for start in range(0, count, PIECE):
        path = Path(folder, f"{name}-{start}.json")
        if not path.exists():
            with muted():
                write_text(path, json.dumps([one(number) for number in range(start, start + PIECE)]))
        found += json.loads(path.read_text())
    return found[:count]
