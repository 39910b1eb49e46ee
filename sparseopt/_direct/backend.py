"""What every Cholesky back end provides, and how one is called."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from .._blas import blas_threads, threads_for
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


class Factor:
    """A back end, called with the right number of BLAS threads."""

    shift: float | None = None  # of the factor held, relative to the diagonal
    _flops = _entries = 0.0  # for the BLAS

    def __init__(self, backend: Backend | None, threads: int) -> None:
        self.backend, self._threads = backend, threads

    @property
    def backend_name(self) -> str:
        assert self.backend is not None
        return self.backend.name

    def factorize(self, shifts: Sequence[float]) -> bool:
        """Factor with the first shift that leaves the matrix positive definite."""
        assert self.backend is not None
        if self.shift in shifts:
            return True
        self.shift = None
        threads = threads_for(self._flops, self._threads) if self.backend.uses_blas_threads else 1
        with blas_threads(threads, self._flops):
            self.shift = next(filter(self.backend.factorize, shifts), None)
        return self.shift is not None

    def solve(self, b: Array) -> Array:
        """For a vector, or for each row of a matrix."""
        assert self.backend is not None
        if not self._entries:
            return self.backend.solve(b)
        with blas_threads(1, 4 * self._entries * (len(b) if b.ndim == 2 else 1)):
            return self.backend.solve(b)


def solve_permuted(solve: VectorMap, scale: Vector, order: Array, b: Array) -> Array:
    """`Backend.solve` from a solve with the scaled and permuted matrix, which takes columns."""
    scaled = b * scale
    scaled[..., order] = solve(scaled.take(order, axis=-1).T).T
    scaled *= scale
    return scaled
