"""Entries of b beside rows of zeros, such as the fill values of masked data.

No x changes their residual. If they made up ||r||, almost any x would pass the accuracy rule.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._ext.row_weights import row_weights
from .._types import Array, Vector

if TYPE_CHECKING:
    from .least_squares import LeastSquaresProblem

# An operator is asked about a row only if its entry of b is this many times some other.
_STANDS_OUT = 1e5
_SAMPLED = 64
_PROBES = 2


def _is_empty(problem: "LeastSquaresProblem", row: int, b: Vector) -> bool:
    if (A := problem.matrix) is not None:
        return not A.values[A.offsets[row] : A.offsets[row + 1]].any()
    sample = np.abs(b[np.random.default_rng(0).integers(len(b), size=_SAMPLED)])
    others = sample[(sample > 0) & (sample != abs(b[row]))]
    if len(others) and abs(b[row]) / _STANDS_OUT < others.min():
        return False
    return not problem.undamped.multiply_adjoint(np.eye(1, len(b), row)[0]).any()


def _empty_rows(problem: "LeastSquaresProblem") -> Array:
    if problem.matrix is not None:
        sizes: Array = row_weights(problem.matrix)
    else:
        probes = np.random.default_rng(0).uniform(1, 2, (_PROBES, problem.shape[1]))
        probes *= np.sqrt(problem.weights.entries)
        sizes = np.abs([problem.undamped.multiply(v) for v in probes]).max(axis=0)
    return np.flatnonzero(sizes == 0)


def _safe_norm(problem: "LeastSquaresProblem", v: Vector) -> float:
    largest = float(problem.over_rows(np.abs(v).max(initial=0, keepdims=True), largest=True)[0])
    return largest * problem.image_norm(v / largest) if largest else 0.0


def without_fill(problem: "LeastSquaresProblem", b: Vector) -> tuple[Vector, float]:
    """b with zeros there, and the norm of what it held, if that is over sqrt(n) times the rest.

    With unit columns ||A|| <= sqrt(n), so an x that passes for the rest passes for b.
    """
    peaks = np.zeros(2)  # beside a row with entries, and beside one without
    if len(b):
        high, low = int(b.argmax()), int(b.argmin())
        row = high if b[high] >= -b[low] else low
        peaks[int(bool(b[row]) and _is_empty(problem, row, b))] = abs(b[row])
    peaks = problem.over_rows(peaks, largest=True)
    if peaks[1] <= peaks[0]:
        return b, 0.0
    rest, rows = b.copy(), _empty_rows(problem)
    rest[rows] = 0.0
    aside, kept = _safe_norm(problem, b[rows]), _safe_norm(problem, rest)
    return (rest, aside) if aside > math.sqrt(problem.shape[1]) * kept > 0 else (b, 0.0)
