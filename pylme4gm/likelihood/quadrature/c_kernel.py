"""The interface to kernel.c, which gives the numpy likelihood's results for one random intercept in less time.

hatch_build.py compiles it where there is a C compiler. Without it, numpy does the same work. The four
structures here mirror those of the same names in kernel.c, field for field.
"""

import ctypes
import zlib
from dataclasses import fields
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.families import Family, rising_terms
from pylme4gm.likelihood.design.nesting import Block
from pylme4gm.likelihood.quadrature.evaluation import Evaluation
from pylme4gm.likelihood.quadrature.gauss_hermite import Rule
from pylme4gm.likelihood.quadrature.posterior_moments import Moments, WeightedSums

LINKS = ("logit", "log")
_Address = ctypes.c_void_p


class _Rows(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("subjects", "p", "is_logit")),
        *((name, _Address) for name in ("starts", "X", "y", "trials", "copies")),
    ]


class _Modes(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_double) for name in ("sigma", "alpha")),
        *((name, _Address) for name in ("modes", "eta", "exp_eta")),
    ]


class _Targets(ctypes.Structure):
    _fields_ = [
        ("groups", ctypes.c_int64),
        *((name, _Address) for name in ("group", "fixed", "share", *(field.name for field in fields(Moments)))),
    ]


class _Predictions(ctypes.Structure):
    _fields_ = [
        ("count", ctypes.c_int64),
        *((name, _Address) for name in ("starts", "order", "X", "fixed", "covariance", "moments")),
    ]


@cache
def library() -> ctypes.CDLL | None:
    """The compiled kernel, or None if it has not been built.

    Its name holds the source's checksum, so that one built from other source is never loaded.
    """
    source = Path(__file__).with_name("kernel.c")
    try:
        kernel = ctypes.CDLL(str(source.with_name(f"kernel-{zlib.crc32(source.read_bytes()):08x}.so")))
    except OSError:
        return None
    rows, modes = ctypes.POINTER(_Rows), ctypes.POINTER(_Modes)
    kernel.find_modes.argtypes, kernel.find_modes.restype = [rows, modes], None
    kernel.evaluate.argtypes = [rows, modes, ctypes.c_int64, *[_Address] * 6]
    kernel.moments.argtypes = [rows, modes, ctypes.c_int64, _Address, _Address, ctypes.POINTER(_Targets)]
    kernel.predict.argtypes = [rows, modes, ctypes.c_int64, _Address, _Address, ctypes.POINTER(_Predictions)]
    return kernel


def _address(array: Array) -> int | None:
    """The pointer to an array's data, or NULL if it is empty. The caller must keep the array alive."""
    assert array.flags.c_contiguous and array.itemsize == 8
    return array.ctypes.data if array.size else None


class Subjects:
    """A block's distinct subjects, as the kernel reads them.

    `representatives` is from `first_identical`, or None to take every subject as distinct.
    """

    def __init__(self, kernel: ctypes.CDLL, block: Block, family: Family, representatives: Array | None) -> None:
        self.kernel = kernel
        self.distinct: Array | slice = slice(None)
        """The positions of the distinct subjects among all."""
        self.representative: Array | slice = slice(None)
        """Each subject's position among the distinct."""
        self.copies = np.ones(len(block.unit))
        """How many subjects each distinct one stands for."""
        if representatives is not None:
            self.distinct, self.representative = np.unique(representatives, return_inverse=True)
            self.copies = np.bincount(self.representative).astype(float)
            block = block.keeping(representatives == np.arange(len(representatives)))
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
    """The subjects at their conditional modes, for one value of psi. `start` is a (k,) guess at the modes of u."""

    def __init__(self, subjects: Subjects, psi: Array, start: Array) -> None:
        self.subjects, self._parameters, self.alpha = subjects, len(psi), float(psi[-1])
        self._modes = np.array(start[subjects.distinct], float)
        self._eta = subjects.block.offset + psi[:-2] @ subjects.block.X
        self._exp_eta = np.empty_like(self._eta)
        self._c_modes = _Modes(
            sigma=psi[-2],
            alpha=self.alpha,
            modes=_address(self._modes),
            eta=_address(self._eta),
            exp_eta=_address(self._exp_eta),
        )
        subjects.kernel.find_modes(subjects.rows, self._c_modes)

    @property
    def modes(self) -> Array:
        """(k,) every subject's mode of u."""
        return self._modes[self.subjects.representative]

    @cached_property
    def _rising(self) -> Array:
        """(3, distinct subjects) the negative binomial's terms in alpha alone, with their two derivatives."""
        block = self.subjects.block
        return block.by_group(np.array(rising_terms(block.y, self.alpha)))

    def evaluate(self, rule: Rule, information: bool, scores: bool) -> Evaluation:
        """What `Point.evaluate` returns: the kernel's sums, with the density's terms that have no eta added."""
        subjects, count, P = self.subjects, len(self._modes), self._parameters
        logliks, gradient = np.empty(count), np.zeros(P)
        observed, unit_scores = np.zeros((P, P)), np.empty((count * scores, P))
        # An empty array reaches the kernel as NULL, which tells it to skip that work.
        arrays = rule.z[1], rule.inner_weights, logliks, gradient, observed[: P * information], unit_scores
        if not subjects.kernel.evaluate(subjects.rows, self._c_modes, len(rule.inner_weights), *map(_address, arrays)):
            raise MemoryError
        logliks += subjects.constant
        if self.alpha > 0:
            rising, alpha_score, alpha_hessian = self._rising
            logliks += rising
            gradient[-1] += alpha_score @ subjects.copies
            unit_scores[:, -1] += alpha_score[: len(unit_scores)]
            observed[-1, -1] -= alpha_hessian @ subjects.copies * information
        logliks = logliks[subjects.representative]
        unit_scores = unit_scores[subjects.representative] if scores else unit_scores
        return Evaluation(logliks=logliks, gradient=gradient, information=observed, scores=unit_scores)

    def moments(self, rule: Rule, sums: WeightedSums) -> Moments:
        """What `Point.moments` returns. Every subject must be distinct."""
        subjects, rows, moments = self.subjects, self.subjects.block.rows, Moments.zeros(sums, self._parameters)
        assert len(rows) == len(sums.fixed) and 0 <= sums.group.min() <= sums.group.max() < sums.count
        arrays = {"group": sums.group[rows].astype(np.int64), "fixed": sums.fixed[rows], "share": sums.share[rows]}
        addresses = {name: _address(array) for name, array in (arrays | vars(moments)).items()}
        nodes = len(rule.inner_weights), _address(rule.z[1]), _address(rule.inner_weights)
        if not subjects.kernel.moments(subjects.rows, self._c_modes, *nodes, _Targets(groups=sums.count, **addresses)):
            raise MemoryError
        for by_row in (moments.slope, moments.slope_times_u[0]):  # from the block's order to the model's
            by_row[rows] = by_row.copy()
        return moments

    def predict(self, rule: Rule, subject: Array, X: Array, fixed: Array, covariance: Array) -> Array:
        """(4, M) the rows' posterior means and their error variances, then the same two for eta.

        `subject` is each row's position among all subjects, and a row with -1 is left unset. The (M, p) `X` and the
        parameters' `covariance` are in terms of gamma.
        """
        subjects, count = self.subjects, len(self._modes)
        assert X.shape == (len(subject), self._parameters - 2) and covariance.shape == (self._parameters,) * 2
        distinct = np.append(np.arange(count)[subjects.representative], -1)[subject]
        arrays = {
            "starts": np.cumsum(np.bincount(distinct + 1, minlength=count + 1), dtype=np.int64),
            "order": np.argsort(distinct, kind="stable").astype(np.int64, copy=False),
            "X": np.ascontiguousarray(X, float),
            "fixed": np.ascontiguousarray(fixed, float),
            "covariance": np.ascontiguousarray(covariance, float),
            "moments": np.empty((4, len(subject))),
        }
        wanted = _Predictions(count=len(subject), **{name: _address(array) for name, array in arrays.items()})
        nodes = len(rule.inner_weights), _address(rule.z[1]), _address(rule.inner_weights)
        if not subjects.kernel.predict(subjects.rows, self._c_modes, *nodes, wanted):
            raise MemoryError
        return arrays["moments"]
