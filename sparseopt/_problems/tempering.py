"""The copy of a least-squares problem in which its heavy rows are scaled down."""

from typing import TYPE_CHECKING

import numpy as np

from .._input.matrices import Functions
from .._types import Vector
from . import probing

if TYPE_CHECKING:
    from .least_squares import LeastSquaresProblem

_BYTES_WITH_TEMPERED_COPY = 40  # for each entry of A and of its vectors


def has_room_to_temper(problem: "LeastSquaresProblem") -> bool:
    entries = problem.nonzeros + 2 * (problem.height + problem.shape[1])
    return problem.resources.memory.fits(_BYTES_WITH_TEMPERED_COPY * entries)


def tempered_copy(problem: "LeastSquaresProblem", factors: Vector) -> "LeastSquaresProblem | None":
    """With the heavy rows times these. None if it would need other units for x, or if an
    operator's rounding in those rows has spoilt the others."""
    assert problem.heavy_rows is not None
    if problem.damp and np.ndim(problem.exponents):
        return None
    given = problem.matrix or problem.functions
    assert given is not None
    A = given.with_scaled_rows(problem.heavy_rows.rows, factors)
    if isinstance(A, Functions):
        is_spoilt = not probing.is_adjoint(A, A.adjoint)[0]
        if problem.over_rows(np.array([1.0 * is_spoilt]))[0]:
            return None
    new = problem.of_matrix(A)
    new.heavy_rows, new.expects_misfit = problem.heavy_rows.once_tempered(), problem.expects_misfit
    new.expected_solves, new.shuns_null_noise = problem.expected_solves, problem.shuns_null_noise
    return None if np.any(new.exponents) else new
