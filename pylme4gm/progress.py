"""Showing the stage of a long computation on a terminal."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 2.0


@contextmanager
def stages() -> Iterator[Callable[[str], None]]:
    """Yield a function that names the current stage. It shows only once the work has proved slow."""
    if sys.stderr is None or not sys.stderr.isatty() or threading.current_thread() is not threading.main_thread():
        yield lambda stage: None
        return
    from rich.console import Console

    status = Console(stderr=True).status("")
    timer = threading.Timer(_DELAY_SECONDS, status.start)
    timer.start()
    try:
        yield status.update
    finally:
        timer.cancel()
        timer.join()
        status.stop()
