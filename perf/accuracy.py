"""The benchmark's own measure of an answer, independent of every solver."""

from __future__ import annotations

import math

import numpy as np

from perf.problems import Kind, Matrix, Vector

TOLERANCE = 1e-8


def column_norms(A: Matrix) -> Vector:
    """The norms of the columns, with 1 for an empty one."""
    squares = np.bincount(A.indices, A.data * A.data, A.shape[1])
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def optimality(kind: Kind, A: Matrix, b: Vector, x: Vector) -> float:
    """||r|| / ||b||, or for least squares ||D^-1 A' r|| / ||r|| if that is smaller."""
    if x.shape != (A.shape[1],) or not np.isfinite(x).all():
        return math.inf
    r = b - A @ x
    r_norm, b_norm = _norm(r), _norm(b)
    if r_norm == 0:
        return 0.0
    if not math.isfinite(r_norm):
        return math.inf
    relative = r_norm / b_norm if b_norm else math.inf
    if kind == "spd":
        return relative
    return min(_norm(A.T @ r / column_norms(A)) / r_norm, relative)


def _norm(v: Vector) -> float:
    # Not through the BLAS, whose threads would still be spinning in the next timed run.
    return math.sqrt(np.einsum("i,i", v, v))
