"""LAPACK's band and dense Cholesky, and the sizes of factors that need no ordering."""

import math

import numpy as np
from scipy.linalg import lapack

from .._ext.rearrange import fill_lower
from .._matrix import Symmetric
from .._types import Array

NARROW_UP_TO = 10  # the bandwidth up to which plain loops beat LAPACK and the envelope kernel
PADDING = 10  # entries in a row of an envelope, from its strips


def is_dense(size: int, bandwidth: int) -> bool:
    return 2 * bandwidth >= size


def entries(size: int, bandwidth: int) -> float:
    return float(size) * (size if is_dense(size, bandwidth) else bandwidth + 1)


def flops(size: int, bandwidth: int) -> float:
    return size**3 / 3 if is_dense(size, bandwidth) else (size - 2 * bandwidth / 3) * bandwidth**2


def reach(size: int, bandwidth: int) -> float:
    """The root mean square length of a row of the factor, if the band is full."""
    return bandwidth * math.sqrt(1 - 2 * bandwidth / (3 * size)) if size else 0.0


def envelope_entries(size: int, reach: float) -> float:
    return size * (reach + PADDING)


def suits_envelope(size: int, bandwidth: int, reach: float) -> bool:
    """LAPACK is faster on dense matrices, on long rows, and where padding would dominate."""
    if size <= 128:
        return True
    is_compact = envelope_entries(size, reach) < 2 * entries(size, bandwidth)
    return is_compact and reach < min(400, size / 2)


class Band:
    name = "LAPACK"
    uses_blas_threads = True

    def __init__(self, matrix: Symmetric, bandwidth: int) -> None:
        self._matrix, self._bandwidth = matrix, bandwidth
        self._dense = is_dense(matrix.size, bandwidth)
        self._factor = np.empty((0, 0))

    def factorize(self, shift: float) -> bool:
        n = self._matrix.size
        height = n if self._dense else self._bandwidth + 1
        self._factor = factor = np.zeros((height, n), order="F")
        fill_lower(self._matrix.stored, self._matrix.scale, factor, height - (not self._dense))
        if self._dense:
            np.fill_diagonal(factor, 1 + shift)
            self._factor, info = lapack.dpotrf(factor, lower=1, clean=0, overwrite_a=1)
        else:
            factor[0] = 1 + shift
            self._factor, info = lapack.dpbtrf(factor, lower=1, overwrite_ab=1)
        return info == 0

    def solve(self, b: Array) -> Array:
        routine = lapack.dpotrs if self._dense else lapack.dpbtrs
        scale = self._matrix.scale
        with np.errstate(over="ignore"):  # the caller's check will see it
            return routine(self._factor, (b * scale).T, lower=1, overwrite_b=1)[0].T * scale
