"""The problems of A' through which a wide A is factored or iterated on, and x is projected."""

from typing import TYPE_CHECKING

import numpy as np

from .._input.matrices import Functions
from .._types import Array, Vector

if TYPE_CHECKING:
    from .least_squares import LeastSquaresProblem

BYTES_WITH_TRANSPOSE = 64.0  # for each nonzero: two copies, beside all else
NO_ROWS = np.empty(0, np.intp)

# Columns within this factor of each other need no scaling before A A' is formed.
_EVEN_COLUMNS = 1e3


def prefers_dual(problem: "LeastSquaresProblem") -> bool:
    """Whether a wide problem should factor A A' in place of A'A."""
    # It cannot express the unequal damping of columns that were rescaled one by one.
    if problem.damp and np.ndim(problem.exponents):
        return False
    if problem.gram is None or problem.twin is not None or problem.single:
        return True
    if not (problem.has_firm_damp if problem.damp else problem.suits_even_shift):
        return True
    # A column with one entry is eliminated without fill. If A is wide only by such columns, as
    # counts of words are, the factor of A'A is the smaller unless the rows are long.
    dual = problem.dual[0]
    assert dual.matrix is not None and dual.gram is not None
    is_tall_at_heart = np.count_nonzero(np.diff(dual.matrix.offsets) > 1) < problem.shape[0]
    if problem.gram.pairs >= (2 if is_tall_at_heart else 0.5) * dual.gram.pairs:
        return True
    del problem.dual  # it was built only for this comparison
    return False


def dual(problem: "LeastSquaresProblem") -> "tuple[LeastSquaresProblem, Vector | None]":
    """The tall problem of (A S)' and the column scale S, if any, for factoring a wide A."""
    A = problem.matrix
    assert A is not None
    if problem.spread > _EVEN_COLUMNS and not problem.damp:
        scale = np.sqrt(problem.weights.entries)
        return problem.of_transpose(A.with_scaled_columns(scale)), scale
    if problem.twin is not None:
        return problem.twin, None
    return problem.of_transpose(A, problem.uniform_damping), None


def of_rows(problem: "LeastSquaresProblem") -> "LeastSquaresProblem | None":
    """The problem of a wide A's transpose, with its damping, if iterating on that can serve."""
    if problem.matrix is None or problem.single or np.ndim(problem.exponents):
        return None
    need = BYTES_WITH_TRANSPOSE * (problem.nonzeros + problem.shape[1])
    if not problem.resources.memory.fits(need):
        return None
    rows = problem.dual[0] if problem.damp else transposed(problem)
    return None if np.any(rows.exponents) else rows


def transposed(problem: "LeastSquaresProblem", zeroed: Array = NO_ROWS) -> "LeastSquaresProblem":
    """The undamped problem of A', up to one factor, in the caller's relative units.

    The `zeroed` rows of A are left out of it.
    """
    relative = problem.exponents - np.max(problem.exponents)
    if (A := problem.functions) is not None:
        scaled = Functions(
            A.shape,
            lambda x: A.forward(np.ldexp(x, relative)),
            lambda y: np.ldexp(A.adjoint(y), relative),
            A.single,
        )
        return problem.of_transpose(scaled.with_scaled_rows(zeroed, np.zeros(len(zeroed))))
    matrix, plain = problem.matrix, not problem.damp and np.ndim(relative) == 0
    assert matrix is not None
    if len(zeroed):
        matrix, plain = matrix.with_scaled_rows(zeroed, np.zeros(len(zeroed))), False
    if plain and problem.is_wide and problem.spread <= _EVEN_COLUMNS:
        return problem.dual[0]
    if np.ndim(relative):
        matrix = matrix.with_scaled_columns(np.ldexp(1.0, relative))
    return problem.of_transpose(matrix, twin=problem if plain else None)
