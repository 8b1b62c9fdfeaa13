"""What read_data hands to a format's reader, and what the reader gives back."""

import io
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from pylme4gm import limits
from pylme4gm.errors import DataError, Error, suggestion

Provenance = dict[str, Any]
"""How a table was read, such as its path, separator and labels. Reports and R scripts find it in the frame's attrs."""
Table = tuple[pd.DataFrame, Provenance]


@dataclass(frozen=True, kw_only=True)
class ReadRequest:
    """A source's bytes and format, with read_data's options."""

    name: str
    """The source, as messages call it."""
    format: str = ""
    stream: io.BytesIO = field(default_factory=io.BytesIO)
    data_set: str = ""
    """The source, if it is written package::name."""
    sheet: str | int | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    default_na: bool = True
    na_values: frozenset[str] = frozenset()
    na_by_column: Mapping[str, frozenset[str]] = field(default_factory=dict)
    text_columns: tuple[str, ...] = ()

    @property
    def content(self) -> bytes:
        return self.stream.getvalue()

    def take_content(self) -> bytes:
        """The bytes, for the last time: the stream is closed, so that the reader can free their memory."""
        with self.stream:
            return self.content

    def declared_missing(self, column: str) -> frozenset[str]:
        return self.na_values | self.na_by_column.get(column, frozenset())

    def missing_texts(self, column: str = "") -> frozenset[str]:
        """The cells that mean missing, in a format whose cells are text."""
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
        """A temporary path to the content, for libraries that cannot read bytes."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            path.write_bytes(self.content)
            yield str(path)

    @contextmanager
    def damage_reported(self, kind: str, remedy: str = "It may be damaged; export it again.") -> Iterator[None]:
        """A block in which a library's failure becomes a DataError that names the file."""
        try:
            yield
        except (MemoryError, Error, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # each library has its own ways of failing, and Rust's is no Exception
            raise DataError(f"Cannot read {self.name} as {kind}: {error}. {remedy}") from error
