"""The command line. `main` is its entry point."""

import gc
import os
import sys

from pylme4gm import rbridge

_FITTING_COMMANDS = (["trial"], ["means"], ["fit"])


def main() -> None:
    """Run the command line, starting R early for the commands that fit."""
    # The matrices are thin, so more BLAS threads only spin, and starting them takes time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    if sys.argv[1:2] in _FITTING_COMMANDS and sys.argv[2:] and "--help" not in sys.argv:
        os.environ.setdefault("R_ENABLE_JIT", "0")  # every call to R turns it off
        rbridge.start_for_this_process()
    from pylme4gm.cli.commands import app

    try:
        app(prog_name="pylme4gm")
    finally:
        gc.freeze()  # spares the exit a search of every pandas and scipy object
