"""Jacobi for a matrix whose column norms come mostly from a few heavy rows C, such as constraints.

Those norms say nothing of the other rows, which are therefore scaled alone, by D. Woodbury's
formula inverts D^2 + C'C, through a factor of I + B'B with B = (C D^-1)'.
"""

import numpy as np

from .._ext.operators import Operator
from .._ext.vectors import reciprocals
from .._matrix import Compressed
from .._preconditioners.dense_rows import dense_row_memory
from .._problems.base import vector_memory
from .._problems.least_squares import LeastSquaresProblem
from .._problems.sources import BYTES_PER_FORMED_ENTRY
from .._problems.stored_heavy_rows import StoredHeavyRows
from .._types import Vector
from .base import as_operator
from .iterative import Iterative

_SHIFTS = (0.0, 1e-12, 1e-9)
# What the factor may take, for each nonzero of A.
_PAIRS, _FLOPS, _ENTRIES = 10.0, 200.0, 1.0
_EXACT_WORTH = 6.0  # times those entries, and its square times those flops

_MOST_SUMS = 0.25  # for each column
_LONG_FROM = 20  # entries
_LONGEST_COLUMNS = 10  # on average


class RowsApart(Iterative):
    def __init__(self, M: Operator, heavy: StoredHeavyRows, detail: str) -> None:
        super().__init__("normal_cg", M, "jacobi", detail)
        self.heavy = heavy


def rows_apart_route(problem: LeastSquaresProblem) -> RowsApart | None:
    """None where the factor would cost more than a few steps."""
    heavy = problem.heavy_rows
    assert problem.matrix is not None and isinstance(heavy, StoredHeavyRows)
    C = problem.matrix.rows_at(heavy.rows)
    M = None if 2 * C.nnz > problem.nonzeros else _woodbury(problem, heavy, C, 1.0)
    count = len(heavy.rows)
    detail = f"Jacobi, and {count:,} heavy row{'s' * (count > 1)} set apart"
    return None if M is None else RowsApart(M, heavy, detail)


def may_hold_sums(problem: LeastSquaresProblem) -> bool:
    """Whether a stored matrix has the shape of a diagonal stacked on far fewer, long rows."""
    rows, cols = problem.shape
    is_thin = cols < rows <= (1 + _MOST_SUMS) * cols and problem.nonzeros <= _LONGEST_COLUMNS * cols
    return is_thin and problem.longest_row >= _LONG_FROM


def sums_apart_route(problem: LeastSquaresProblem) -> RowsApart | None:
    """For such a matrix, as when a table is balanced to its totals. The inverse is then exact, and
    worth more work."""
    A, cols = problem.matrix, problem.shape[1]
    assert A is not None
    if not 0 < len(places := np.flatnonzero(np.diff(A.offsets) > 1)) <= _MOST_SUMS * cols:
        return None
    sums = StoredHeavyRows(problem, [places])
    M = _woodbury(problem, sums, A.rows_at(places), _EXACT_WORTH) if sums.light.all() else None
    detail = f"a diagonal, and the {len(places):,} other rows set apart"
    return None if M is None else RowsApart(M, sums, detail)


def _woodbury(
    problem: LeastSquaresProblem, heavy: StoredHeavyRows, C: Compressed, worth: float
) -> Operator | None:
    squares, size, C = problem.squared_scale, problem.nonzeros, C.in_float64()
    scale = reciprocals(np.where(heavy.light > 0, heavy.light, squares), of_roots=True)
    schur = problem.of_transpose(C.with_scaled_columns(scale), 1.0)
    if schur.uses_dual:  # more rows than columns, and no sparser in their product
        return None
    gram = schur.gram
    assert gram is not None
    memory = vector_memory(*problem.shape, size) + dense_row_memory(gram.dense_row_count, gram.size)
    memory += 2 * BYTES_PER_FORMED_ENTRY * max(gram.entries, worth * _ENTRIES * size)
    if gram.pairs > _PAIRS * size or np.any(schur.exponents):
        return None
    if not problem.resources.memory.fits(memory):
        return None
    cholesky = schur.cholesky
    if cholesky.order(worth**2 * _FLOPS * size, worth * _ENTRIES * size) is None:
        return None
    cholesky.prepare("built-in")
    if not cholesky.factorize(_SHIFTS):
        return None
    solve, B = gram.whole_inverse(cholesky.solve, batched=True), schur.undamped

    def inverse(g: Vector) -> Vector:
        y = scale * g
        B.multiply(solve(B.multiply_adjoint(y)), y, -1.0, 1.0)
        y *= scale
        return y

    return as_operator(len(scale), inverse)
