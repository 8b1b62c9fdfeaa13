"""Sharing a process with the program that uses this package."""

import locale
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from typing import Any

# rpy2 runs Rscript twice as it starts. Those runs must not read the user's profile, and need few packages.
_START_SETTINGS = {"R_PROFILE_USER": os.devnull, "R_DEFAULT_PACKAGES": "utils"}
_UTF8_LOCALES = ("C.UTF-8", "en_US.UTF-8", "UTF-8", ".UTF-8")


def inside_r() -> bool:
    """Whether R started this Python, through reticulate."""
    return "rpycall" in sys.modules or f"PID={os.getpid()}:" in os.environ.get("R_SESSION_INITIALIZED", "") + ":"


@contextmanager
def in_empty_folder() -> Iterator[None]:
    """Work in an empty folder. On Windows rpy2 ignores R's start-up options, so R would restore a .RData."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def _usable_locale() -> dict[str, str]:
    """The setting that spares R's complaints as it starts, if the environment names a locale that is not installed."""
    try:
        locale.setlocale(locale.LC_ALL, "")
    except locale.Error:
        return {"LC_ALL": locale.setlocale(locale.LC_CTYPE)}
    return {}


@contextmanager
def host_state_kept() -> Iterator[None]:
    """Restore the locale and the environment, which starting R rewrites. Only R's own variables stay set."""
    saved_locale, saved = locale.setlocale(locale.LC_ALL), dict(os.environ)
    os.environ.update(_START_SETTINGS | _usable_locale())
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, saved_locale)
        for name in os.environ.keys() - saved.keys():
            if name in _START_SETTINGS or not name.startswith("R_"):
                del os.environ[name]
        os.environ.update({name: value for name, value in saved.items() if os.environ.get(name) != value})


@contextmanager
def utf8_characters() -> Iterator[str | None]:
    """Lend R a UTF-8 locale, without which it mangles non-ASCII names. Yields its name, or None if none is needed."""
    saved = locale.setlocale(locale.LC_CTYPE)
    if "utf8" in saved.lower().replace("-", ""):
        yield None
        return
    try:
        for name in _UTF8_LOCALES:
            with suppress(locale.Error):
                locale.setlocale(locale.LC_CTYPE, name)
                break
        yield locale.setlocale(locale.LC_CTYPE)
    finally:
        locale.setlocale(locale.LC_CTYPE, saved)


@contextmanager
def no_event_calls(openrlib: Any) -> Iterator[None]:
    """Stop R calling Python every few steps for a host's windows: each such call waits for other Python threads."""
    if os.name == "nt":  # R has no such pointer there
        yield
        return
    rlib = openrlib.rlib
    saved, rlib.ptr_R_ProcessEvents = rlib.ptr_R_ProcessEvents, openrlib.ffi.NULL
    try:
        yield
    finally:
        rlib.ptr_R_ProcessEvents = saved
