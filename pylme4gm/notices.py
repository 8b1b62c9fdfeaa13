"""Warnings and notes as data. Code at any depth adds them, and the public function that it serves collects them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from pylme4gm.errors import warn


@dataclass
class Notices:
    """What one call has to tell its user, each sentence once and in order."""

    warnings: list[str] = field(default_factory=list)
    """Issued as FitWarning, and kept on the result."""
    notes: list[str] = field(default_factory=list)
    """Lesser remarks, only kept on the result."""

    def __add__(self, later: "Notices") -> "Notices":
        return Notices([*dict.fromkeys(self.warnings + later.warnings)], [*dict.fromkeys(self.notes + later.notes)])

    def issue(self) -> tuple[str, ...]:
        """The warnings and then the notes, for a result's `notes`. The warnings are issued too."""
        warn(self.warnings)
        return tuple(dict.fromkeys([*self.warnings, *self.notes]))


_collector: ContextVar[Notices | None] = ContextVar("collector", default=None)


@contextmanager
def collected() -> Iterator[Notices]:
    """The notices that are added inside the block. None of them reaches an outer block, or the user, by itself."""
    notices = Notices()
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)


def add_warning(*texts: str) -> None:
    """Add warnings to the innermost `collected` block. Outside one they are issued at once, so that none is lost."""
    if (notices := _collector.get()) is None:
        warn(texts)
    else:
        notices.warnings[:] = dict.fromkeys([*notices.warnings, *texts])


def add_note(*texts: str) -> None:
    """Add notes to the innermost `collected` block."""
    if (notices := _collector.get()) is not None:
        notices.notes[:] = dict.fromkeys([*notices.notes, *texts])
