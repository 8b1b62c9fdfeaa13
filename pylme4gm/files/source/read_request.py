"""One call of read_data: what was asked of the reader, and what it found."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pylme4gm import limits
from pylme4gm.errors import DataError, Error, suggestion


@dataclass(kw_only=True)
class ReadRequest:
    name: str
    content: bytes = b""
    """A reader that is done with it empties it, which frees the memory."""
    sheet: str | int | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    was_decoded: bool = False
    """Whether the source was a file opened as text."""
    default_na: bool = True
    na_values: frozenset[str] = frozenset()
    na_by_column: Mapping[str, frozenset[str]] = field(default_factory=dict)
    text_columns: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    found: dict[str, Any] = field(default_factory=dict)

    def declared_missing(self, column: str) -> frozenset[str]:
        return self.na_values | self.na_by_column.get(column, frozenset())

    def missing_texts(self, column: str = "") -> frozenset[str]:
        """In a format whose cells are text."""
        return self.declared_missing(column) | {"", *(("NA", ".") if self.default_na else ())}

    def check_columns(self, names: Iterable[object]) -> None:
        names = list(names)
        for argument, wanted in (("text_columns", self.text_columns), ("na_values", self.na_by_column)):
            for name in wanted:
                if name not in names:
                    raise DataError(f"{argument}= names {name!r}, which is not a column.{suggestion(name, names)}")

    def check_size(self, size: float) -> None:
        if size > limits.INPUT_BYTES:
            raise DataError(
                f"{self.name} expands to over {limits.INPUT_BYTES / 1e9:g} GB, which is the limit. Keep only the rows "
                "and columns that the analysis needs."
            )

    @contextmanager
    def on_disk(self) -> Iterator[str]:
        """For readers that take only a path: the content may have come from a pipe or an archive."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            path.write_bytes(self.content)
            yield str(path)

    @contextmanager
    def damage_reported(self, kind: str, remedy: str = "It may be damaged; export it again.") -> Iterator[None]:
        try:
            yield
        except (MemoryError, Error, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # each library has its own ways of failing, and Rust's is no Exception
            raise DataError(f"Cannot read {self.name} as {kind}: {error}. {remedy}") from error
