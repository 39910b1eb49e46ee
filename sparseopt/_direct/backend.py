"""What every Cholesky back end provides."""

from dataclasses import dataclass
from typing import Protocol

from .._types import Array


@dataclass(frozen=True)
class Analysis:
    """An elimination order and the exact size of the factor that it gives."""

    name: str
    order: Array
    parent: Array  # the elimination tree, in that order
    counts: Array  # the entries of each column
    entries: float
    flops: float


class Backend(Protocol):
    """Factors S A S + shift I, where S scales A to a unit diagonal. Built once for a pattern."""

    name: str
    order: Array | None  # `solve` works on vectors permuted by this

    def factorize(self, shift: float) -> bool:
        """False if the matrix is not positive definite."""

    def solve(self, b: Array) -> Array:
        """For a vector, or a matrix in Fortran order; b may be overwritten."""
