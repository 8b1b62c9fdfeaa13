"""The embedded R: every call is a job on a queue, which one thread at a time serves.

R is not re-entrant, so the queue is also the lock. The caller only waits, which leaves it free to
take Ctrl-C through the host program's own handler and pass the interrupt on to R.
"""

import atexit
import os
import queue
import threading
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from pylme4gm.errors import DataError, FitError, FormulaError, SetupError
from pylme4gm.notices import add_warning
from pylme4gm.rbridge import installation
from pylme4gm.rbridge.host import host_state_kept, in_empty_folder, inside_r, no_event_calls, utf8_characters

# rpy2 turns off R's check on the C stack, so the stack must outlast R's limit on nested calls.
_STACK_BYTES = 128 * 2**20
_IDLE_SECONDS = 0.05
# A roomier heap than R's default spares most of the garbage collections in loading lme4 and in a fit.
_R_OPTIONS = (
    "pylme4gm",
    "--quiet",
    "--no-save",
    "--no-restore",
    "--no-init-file",
    "--min-nsize=3M",
    "--min-vsize=96M",
)
_SOURCES = ("bridge.R", "model/*.R", "fitting/*.R", "exchange/*.R", "crosscheck.R")
_DEFAULT_PACKAGES = ("methods", "datasets", "grDevices", "graphics", "stats")
_ERRORS = {"data": DataError, "formula": FormulaError, "fit": FitError}


def r_folder() -> Path:
    """The folder of R files: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "r" if (package / "r").is_dir() else package.parent / "r"


def _quiet_exit() -> None:
    """Runs before rpy2's exit handler, which would print the warnings of R's finalizers."""
    from rpy2 import rinterface
    from rpy2.rinterface_lib import embedded

    if embedded.isready():
        rinterface.baseenv["options"](warn=-1)


@dataclass
class _Job:
    """One call of an R function, and in time its reply or failure."""

    name: str
    arguments: dict[str, Any]
    done: threading.Event = field(default_factory=threading.Event)
    abandoned: bool = False
    reply: Any = None
    failure: BaseException | None = None


class _Session:
    """The process's one R, and the thread that serves its queue of jobs."""

    def __init__(self) -> None:
        self._entry: Any = None
        self._openrlib: Any = None
        self.is_shared = True
        """Whether the program around this package may use R too."""
        self.reset()

    def reset(self) -> None:
        """Forget the thread, which a forked child does not inherit."""
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self._guard = threading.Lock()
        self._running: _Job | None = None
        self._thread: threading.Thread | None = None

    def submit(self, job: _Job) -> None:
        if inside_r():
            # That R checks its C stack, and reticulate's finalizers need the lock that rpy2 gives up during a call.
            raise SetupError(
                "pylme4gm cannot run in a Python that R has started, as reticulate does: it would end the R process. "
                'Save the model with saveRDS() and run the command line, as in system2("pylme4gm", '
                'c("means", "m.rds")).'
            )
        with self._guard:
            self._jobs.put(job)
            if self._thread is None:
                usual_size = threading.stack_size(_STACK_BYTES)
                try:
                    self._thread = threading.Thread(target=self._serve, name="pylme4gm-R", daemon=False)
                    self._thread.start()
                finally:
                    threading.stack_size(usual_size)

    def _next_job(self) -> _Job | None:
        """The next job, or None to end an idle thread. Python waits for that before it shuts R down."""
        while True:
            try:
                return self._jobs.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                with self._guard:
                    if self._jobs.empty():
                        self._thread = None
                        return None

    def abandon(self, job: _Job) -> None:
        """Skip the job, or interrupt R if it is running."""
        with self._guard:
            job.abandoned = True
            if self._running is job:
                self._openrlib.rlib.R_interrupts_pending = 1

    def _serve(self) -> None:
        while (job := self._next_job()) is not None:
            try:
                if self._entry is None:
                    self._start()
                job.reply = self._run(job)
            except BaseException as failure:  # the caller raises it
                job.failure = failure
            job.done.set()

    def _start(self) -> None:
        """Start R unless the host has, and load the package's R code."""
        if installation.r_program() is None:
            raise SetupError(installation.missing_r())
        with host_state_kept():
            try:
                from rpy2 import rinterface
                from rpy2.rinterface_lib import embedded, openrlib

                if not embedded.isinitialized():
                    embedded.set_initoptions(_R_OPTIONS)  # type: ignore[arg-type]
                    # Off the main thread rpy2 leaves the SIGINT handler alone, and warns that it has.
                    warnings.filterwarnings("ignore", "R is not initialized by the main thread")
                    with in_empty_folder() if os.name == "nt" else nullcontext():
                        rinterface.initr(interactive=False)
                    if not self.is_shared:  # rpy2's own exit collects R's garbage first, for a fifth of a second
                        atexit.unregister(rinterface.endr)
                        atexit.register(openrlib.rlib.R_CleanTempDir)
                    else:
                        atexit.register(_quiet_exit)
                    for package in _DEFAULT_PACKAGES:
                        rinterface.baseenv["library"](package)
            except Exception as error:
                raise SetupError(installation.broken_rpy2(error)) from error
            with openrlib.rlock:
                base = rinterface.baseenv
                home = base["new.env"](parent=base["asNamespace"]("stats"))
                for source in (path for pattern in _SOURCES for path in sorted(r_folder().glob(pattern))):
                    base["sys.source"](str(source), home)
                self._openrlib, self._entry = openrlib, home["guarded"]

    def _run(self, job: _Job) -> Any:
        from pylme4gm.rbridge import convert

        with self._openrlib.rlock, no_event_calls(self._openrlib), utf8_characters() as lent_locale:
            request = convert.to_r({"name": job.name, "arguments": job.arguments, "locale": lent_locale})
            with self._guard:
                if job.abandoned:
                    return None
                self._running = job
            try:
                reply = self._entry(request)
            finally:
                with self._guard:
                    self._running = None
                    self._openrlib.rlib.R_interrupts_pending = 0
            return convert.from_r(reply)


_session = _Session()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_session.reset)


def call(name: str, /, **arguments: Any) -> Any:
    """The value of one of the functions in `r/`. R's warnings and messages are dropped."""
    return _value(_reply(name, arguments))


def call_with_warnings(name: str, /, **arguments: Any) -> Any:
    """The same, with R's warnings and messages added to the notices, even if the call then fails."""
    reply = _reply(name, arguments)
    add_warning(*("R: " + " ".join(text.split()) for text in reply.get("notes", ())))
    return _value(reply)


def _reply(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """What `guarded` in r/bridge.R answers. Ctrl-C during the wait interrupts R."""
    job = _Job(name, arguments)
    try:
        _session.submit(job)
        while not job.done.wait(0.1):
            pass
    except BaseException:
        _session.abandon(job)
        raise
    if job.failure is not None:
        raise job.failure
    return job.reply


def _value(reply: dict[str, Any]) -> Any:
    """The reply's value, or R's error raised as one of ours."""
    if "error" in reply:
        kind, message = reply["error"]
        if kind == "package":
            raise SetupError(installation.missing_package(message))
        raise _ERRORS[kind](message)
    return reply.get("value")


def start_for_this_process() -> None:
    """Start R in the background, in a process that is the command line's alone. A failure is left to the first call."""
    if not inside_r():
        _session.is_shared = False
        _session.submit(_Job("invisible", {}))


def warm_up() -> None:
    """Start R, then load lme4 in the background. Any failure recurs, and is raised, at the next call.

    R's start needs Python's lock at each step, and takes twice as long if the caller goes on with its imports.
    """
    started = _Job("invisible", {})
    _session.submit(started)
    _session.submit(_Job("versions", {}))
    import_module("numpy")  # which R's thread needs next
    while not started.done.wait(0.1):
        pass


def forget(key: str) -> None:
    """Drop a model frame that R holds between calls, without waiting for R."""
    _session.submit(_Job("forget", {"key": key}))
