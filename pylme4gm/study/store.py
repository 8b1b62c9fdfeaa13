"""The study folder: its settings, and finished replicates as they come.

Format 1 is `study.json`, with the format number and the plan, and `replicates.sqlite`, with one JSON
record for each (design, replicate). SQLite's transactions and primary key mean that an interruption
loses no finished replicate and that none is counted twice.

Format 2 is the same, with the fields of a trial in its designs or with records of trial means. A study that
has neither is still written as format 1.
"""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

from pylme4gm.errors import DataError
from pylme4gm.output import write_text
from pylme4gm.study.designs import settings
from pylme4gm.study.replicate import Plan, Record, scores_the_population
from pylme4gm.version import __version__

FORMAT = 2
_SETTINGS, _REPLICATES = "study.json", "replicates.sqlite"


def _claim(folder: Path, plan: Plan) -> None:
    """Start a study in the folder, or check that the one there has the same plan."""
    scores_trials = any(scores_the_population(design, method) for design in plan.designs for method in plan.methods)
    designs = list(map(settings, plan.designs))
    wanted = json.loads(json.dumps({"format": FORMAT if scores_trials else 1, **asdict(plan), "designs": designs}))
    wanted["designs"].sort(key=lambda design: design["name"])
    wanted["methods"].sort()
    if not (folder / _SETTINGS).exists():
        folder.mkdir(parents=True, exist_ok=True)
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise DataError(f"{str(folder)!r} is not empty and is not a study folder. Give a new folder in out=.")
        write_text(folder / _SETTINGS, json.dumps(wanted, indent=2) + "\n")
    stored = json.loads((folder / _SETTINGS).read_text(encoding="utf-8"))
    if not isinstance(stored, dict) or stored.get("format") not in range(1, FORMAT + 1):
        raise DataError(f"{str(folder)!r} is not a study folder of a known format. If it is newer, upgrade pylme4gm.")
    for name, value in list(wanted.items())[1:]:
        if stored.get(name) != value:
            detail = "other designs" if name == "designs" else f"{name} {stored.get(name)}, not {value}"
            raise DataError(
                f"{str(folder)!r} holds a study with other settings ({detail}). Repeat those settings to resume it, "
                "or give a new folder in out=."
            )


class Store:
    """The finished replicates of a study, in SQLite."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        connection.execute(
            "CREATE TABLE IF NOT EXISTS replicates "
            "(design TEXT, replicate INTEGER, version TEXT, record TEXT, PRIMARY KEY (design, replicate))"
        )

    def finished(self, design: str) -> set[int]:
        """The numbers of the design's finished replicates."""
        return {
            row[0] for row in self._connection.execute("SELECT replicate FROM replicates WHERE design = ?", [design])
        }

    def add(self, design: str, records: dict[int, Record]) -> None:
        rows = [(design, number, __version__, json.dumps(record)) for number, record in records.items()]
        with self._connection:
            self._connection.executemany("INSERT OR IGNORE INTO replicates VALUES (?, ?, ?, ?)", rows)

    def records(self, design: str, count: int) -> list[Record]:
        """The records of the design's first `count` replicates, in order."""
        query = "SELECT record FROM replicates WHERE design = ? AND replicate < ? ORDER BY replicate"
        return [json.loads(row[0]) for row in self._connection.execute(query, [design, count])]


@contextmanager
def open_store(out: str | os.PathLike[str] | None, plan: Plan) -> Iterator[Store]:
    """The store in the folder `out`, or in memory if there is none."""
    location: str | Path = ":memory:"
    if out is not None:
        folder = Path(out).expanduser()
        location = folder / _REPLICATES
        try:
            _claim(folder, plan)
        except (OSError, json.JSONDecodeError, UnicodeError) as error:
            raise DataError(f"Cannot use {str(out)!r} as a study folder: {error}. Give another in out=.") from error
    try:
        with closing(sqlite3.connect(location, timeout=60)) as connection:
            yield Store(connection)
    except sqlite3.Error as error:
        raise DataError(f"Cannot use the replicates in {str(out)!r}: {error}. Give a new folder in out=.") from error
