"""The executors that the command line offers: local processes and a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from pylme4gm.errors import DataError, check_whole, require

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _start_worker() -> None:
    """Make a worker leave Ctrl-C to its parent, and exit if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def follow() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


@contextmanager
def local_processes(jobs: int) -> Iterator[Executor]:
    """A pool of one-thread processes. They are spawned, because a forked child would share the parent's R."""
    check_whole("jobs", jobs, 1, 1024)
    saved = {name: os.environ.get(name) for name in _THREAD_SETTINGS}
    # BLAS reads these as it loads, which in a worker is before any code of ours runs.
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        for name, value in saved.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """An executor on the Dask scheduler at this address."""
    distributed = require("distributed", "dask", "Running on a Dask cluster")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No Dask scheduler answers at scheduler={address!r} ({error}). Start one, or correct it."
        ) from error
    # A client that loses its scheduler logs a traceback. The study reports that loss, and how to resume.
    log = logging.getLogger("distributed.client")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with client:
            yield client.get_executor(pure=False)
    finally:
        log.setLevel(level)
