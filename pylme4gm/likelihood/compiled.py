"""Calling kernel.c, which gives the numpy likelihood's results for one random intercept in less time.

hatch_build.py compiles it where there is a C compiler. Without it, numpy does the same work.
"""

import ctypes
import zlib
from dataclasses import fields
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from pylme4gm.families import Array, Family, rising_terms
from pylme4gm.likelihood.evaluation import Evaluation
from pylme4gm.likelihood.moments import Moments, Sums
from pylme4gm.likelihood.nesting import Block
from pylme4gm.likelihood.rule import Rule

LINKS = ("logit", "log")
_Address = ctypes.c_void_p


class _Rows(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("subjects", "p", "is_logit")),
        *((name, _Address) for name in ("starts", "X", "y", "trials", "copies")),
    ]


class _Centre(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_double) for name in ("sigma", "alpha")),
        *((name, _Address) for name in ("modes", "eta", "exp_eta")),
    ]


class _Targets(ctypes.Structure):
    _fields_ = [
        ("groups", ctypes.c_int64),
        *((name, _Address) for name in ("group", "fixed", "share", *(field.name for field in fields(Moments)))),
    ]


@cache
def library() -> ctypes.CDLL | None:
    """Its name holds the source's checksum, so that one built from other source is never loaded."""
    source = Path(__file__).with_name("kernel.c")
    try:
        found = ctypes.CDLL(str(source.with_name(f"kernel-{zlib.crc32(source.read_bytes()):08x}.so")))
    except OSError:
        return None
    rows, centre = ctypes.POINTER(_Rows), ctypes.POINTER(_Centre)
    found.find_modes.argtypes, found.find_modes.restype = [rows, centre], None
    found.evaluate.argtypes = [rows, centre, ctypes.c_int64, *[_Address] * 6]
    found.moments.argtypes = [rows, centre, ctypes.c_int64, _Address, _Address, ctypes.POINTER(_Targets)]
    return found


def _address(array: Array) -> int | None:
    assert array.flags.c_contiguous and array.itemsize == 8
    return array.ctypes.data if array.size else None


class Subjects:
    """A block's distinct subjects, as the kernel reads them. `alike` is from `first_alike`."""

    def __init__(self, kernel: ctypes.CDLL, block: Block, family: Family, alike: Array | None) -> None:
        self.kernel = kernel
        self.distinct: Array | slice = slice(None)
        self.each: Array | slice = slice(None)
        """These index the distinct subjects among all, and each subject among the distinct."""
        self.copies = np.ones(len(block.unit))
        if alike is not None:
            self.distinct, self.each = np.unique(alike, return_inverse=True)
            self.copies = np.bincount(self.each).astype(float)
            block = block.keeping(alike == np.arange(len(alike)))
        self.block, self.constant = block, block.by_group(family.constant(block.y, block.trials))
        self._arrays = {
            "starts": np.append(block.group_starts, len(block.y)).astype(np.int64),
            "copies": self.copies,
            **{name: np.ascontiguousarray(getattr(block, name), float) for name in ("X", "y", "trials")},
        }
        self.rows = _Rows(
            subjects=len(block.unit),
            p=len(block.X),
            is_logit=family.is_binomial,
            **{name: _address(array) for name, array in self._arrays.items()},
        )


class AtModes:
    """The subjects at one value of psi. `start` is a (k,) guess at the modes of u."""

    def __init__(self, subjects: Subjects, psi: Array, start: Array) -> None:
        self.subjects, self.size, self.alpha = subjects, len(psi), float(psi[-1])
        self._modes = np.array(start[subjects.distinct], float)
        self._eta = subjects.block.offset + psi[:-2] @ subjects.block.X
        self._exp_eta = np.empty_like(self._eta)
        self._centre = _Centre(
            sigma=psi[-2],
            alpha=self.alpha,
            modes=_address(self._modes),
            eta=_address(self._eta),
            exp_eta=_address(self._exp_eta),
        )
        subjects.kernel.find_modes(subjects.rows, self._centre)

    @property
    def modes(self) -> Array:
        return self._modes[self.subjects.each]

    @cached_property
    def _rising(self) -> Array:
        block = self.subjects.block
        return block.by_group(np.array(rising_terms(block.y, self.alpha)))

    def evaluate(self, rule: Rule, information: bool, scores: bool) -> Evaluation:
        subjects, count = self.subjects, len(self._modes)
        logliks, gradient = np.empty(count), np.zeros(self.size)
        total, own = np.zeros((self.size, self.size)), np.empty((count * scores, self.size))
        arrays = rule.z[1], rule.inner_weights, logliks, gradient, total[: self.size * information], own
        if not subjects.kernel.evaluate(subjects.rows, self._centre, len(rule.inner_weights), *map(_address, arrays)):
            raise MemoryError
        logliks += subjects.constant
        if self.alpha > 0:
            value, first, second = self._rising
            logliks += value
            gradient[-1] += first @ subjects.copies
            own[:, -1] += first[: len(own)]
            total[-1, -1] -= second @ subjects.copies * information
        own = own[subjects.each] if scores else own
        return Evaluation(logliks=logliks[subjects.each], gradient=gradient, information=total, scores=own)

    def moments(self, rule: Rule, sums: Sums) -> Moments:
        """Every subject must be distinct."""
        subjects, rows, found = self.subjects, self.subjects.block.rows, Moments.zeros(sums, self.size)
        assert len(rows) == len(sums.fixed) and 0 <= sums.group.min() <= sums.group.max() < sums.count
        arrays = {"group": sums.group[rows].astype(np.int64), "fixed": sums.fixed[rows], "share": sums.share[rows]}
        targets = _Targets(groups=sums.count, **{name: _address(own) for name, own in (arrays | vars(found)).items()})
        nodes = len(rule.inner_weights), _address(rule.z[1]), _address(rule.inner_weights)
        if not subjects.kernel.moments(subjects.rows, self._centre, *nodes, targets):
            raise MemoryError
        for by_row in (found.slope, found.slope_times_u[0]):
            by_row[rows] = by_row.copy()
        return found
