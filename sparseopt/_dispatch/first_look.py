"""A square matrix read and scanned once, for whichever bare factor then takes it."""

from typing import NamedTuple

from .._ext.scan import Scan
from .._input import arguments, matrices
from .._matrix import Compressed
from .._problems.base import SAFE_RANGE
from .._types import MatrixLike


class FirstLook(NamedTuple):
    """Most matrices that fail the cheap tests go on to a quick LU. For those, and for one that is
    symmetric to rounding, the columns serve as well as the rows, and spare a transposition."""

    stored: Compressed
    by_columns: bool
    scan: Scan
    resources: arguments.Resources

    def rows(self) -> Compressed:
        return self.stored.transposed(self.resources.threads) if self.by_columns else self.stored


def first_look(A: MatrixLike, *, copy: bool = False) -> FirstLook | None:
    """None if the entries are too large or small to be factored unscaled."""
    resources, by_columns = arguments.resources(None, None), A.format == "csc"
    given = matrices.read("A", A.T if by_columns else A, copy=copy, threads=resources.threads)
    assert isinstance(given.content, Compressed)
    stored, scan = matrices.scanned("A", given.content, square=True, threads=resources.threads)
    is_safe = 1 / SAFE_RANGE < scan.magnitude < SAFE_RANGE
    return FirstLook(stored, by_columns, scan, resources) if is_safe else None
