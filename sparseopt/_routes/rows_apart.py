"""Jacobi for a matrix whose column norms come mostly from a few heavy rows C, such as constraints.

Those norms say nothing of the other rows, which are therefore scaled alone, by D. Woodbury's
formula inverts D^2 + C'C, through a factor of I + B'B with B = (C D^-1)'.
"""

import numpy as np

from .._ext.operators import Operator
from .._ext.vectors import reciprocals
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


class RowsApart(Iterative):
    def __init__(self, M: Operator, heavy: StoredHeavyRows) -> None:
        count = len(heavy.rows)
        detail = f"Jacobi, and {count:,} heavy row{'s' * (count > 1)} set apart"
        super().__init__("normal_cg", M, "jacobi", detail)
        self.heavy = heavy


def rows_apart_route(problem: LeastSquaresProblem) -> RowsApart | None:
    """None where the factor would cost more than a few steps."""
    heavy = problem.heavy_rows
    assert problem.matrix is not None and isinstance(heavy, StoredHeavyRows)
    squares, size = problem.squared_scale, problem.nonzeros
    C = problem.matrix.rows_at(heavy.rows).in_float64()
    if 2 * C.nnz > size:
        return None
    scale = reciprocals(np.where(heavy.light > 0, heavy.light, squares), of_roots=True)
    schur = problem.of_transpose(C.with_scaled_columns(scale), 1.0)
    gram = schur.gram
    assert gram is not None
    memory = vector_memory(*problem.shape, size) + dense_row_memory(gram.dense_row_count, gram.size)
    memory += 2 * BYTES_PER_FORMED_ENTRY * max(gram.entries, _ENTRIES * size)
    if gram.pairs > _PAIRS * size or np.any(schur.exponents):
        return None
    if not problem.resources.memory.fits(memory):
        return None
    cholesky = schur.cholesky
    if cholesky.order(_FLOPS * size, _ENTRIES * size) is None:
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

    return RowsApart(as_operator(len(scale), inverse), heavy)
