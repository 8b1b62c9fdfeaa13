"""The versions of everything that a result depends on."""

import platform
from functools import cache
from importlib import metadata

import numpy as np
import pandas as pd
import scipy

from pylme4gm import rbridge
from pylme4gm.version import __version__


@cache
def _versions() -> dict[str, str]:
    from_r = {name: value[0] for name, value in rbridge.call("versions").items()}
    libraries = {module.__name__: module.__version__ for module in (np, scipy, pd)}
    return {
        "pylme4gm": __version__,
        "Python": platform.python_version(),
        **from_r,
        "rpy2": metadata.version("rpy2"),
        **libraries,
    }


def versions() -> dict[str, str]:
    """Each program's version by its name, in a dict that the caller may keep."""
    return dict(_versions())
