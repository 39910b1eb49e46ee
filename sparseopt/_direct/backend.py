"""What every Cholesky back end provides."""

from typing import NamedTuple, Protocol

from .._types import Array, Vector, VectorMap


class Analysis(NamedTuple):
    """An elimination order and the exact size of the factor that it gives."""

    name: str
    order: Array
    parent: Array  # in that order: a later column whose pattern holds the rest of this one
    counts: Array  # the entries of each column
    entries: float
    flops: float


class Backend(Protocol):
    """Factors S A S + shift I, where S scales A to a unit diagonal. Built once for a pattern."""

    name: str
    uses_blas_threads: bool

    def factorize(self, shift: float) -> bool:
        """False if the matrix is not positive definite."""

    def solve(self, b: Array) -> Array:
        """A^-1 b, for a contiguous vector or for each row of a matrix."""


def solve_permuted(solve: VectorMap, scale: Vector, order: Array, b: Array) -> Array:
    """`Backend.solve` from a solve with the scaled and permuted matrix, which takes columns."""
    scaled = b * scale
    scaled[..., order] = solve(scaled.take(order, axis=-1).T).T
    scaled *= scale
    return scaled
