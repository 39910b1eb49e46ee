"""Jacobi for a matrix whose column norms come mostly from a few dense rows, such as constraints.

Those norms say nothing of the other rows, which are therefore scaled alone.
"""

import numpy as np

from .._ext.operators import Diagonal
from .._ext.vectors import reciprocals
from .._preconditioners.normal_inverse import dense_row_memory
from .._problems.base import vector_memory
from .._problems.least_squares import LeastSquaresProblem
from .base import as_operator
from .iterative import Iterative

# A column is swamped if the sparse rows have less than this share of its square.
_SWAMPED_BELOW = 0.05
_NEGLIGIBLE = 1e-24  # a share below which they count as absent
_FEW_SWAMPED = 20  # each costs plain Jacobi about a step


def dense_row_route(problem: LeastSquaresProblem) -> Iterative | None:
    """None where plain Jacobi should do, or the dense rows would cost more than a product."""
    gram, (rows, cols) = problem.gram, problem.shape
    if gram is None or not 0 < 2 * gram.dense_row_count * cols <= problem.nonzeros:
        return None
    count, squares = gram.dense_row_count, problem.squared_scale
    memory = vector_memory(rows, cols, problem.nonzeros) + 2 * dense_row_memory(count, cols)
    if not problem.resources.memory.fits(memory) or (C := gram.dense_rows) is None:
        return None
    left = squares - np.bincount(C.indices, C.data**2, cols)
    if np.count_nonzero(left < _SWAMPED_BELOW * squares) <= _FEW_SWAMPED:
        return None
    left = gram.sparse_squares + (0.0 if problem.damping is None else problem.damping**2)
    left = np.where(left > _NEGLIGIBLE * squares, left, squares)
    inverse = gram.whole_inverse(Diagonal(reciprocals(left), 1).multiply, batched=False)
    detail = f"Jacobi, and {count} dense row{'s' * (count > 1)} set apart"
    return Iterative("normal_cg", as_operator(cols, inverse), "jacobi", detail)
