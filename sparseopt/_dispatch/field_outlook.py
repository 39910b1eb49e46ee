"""Whether a problem may suit multigrid by aggregation, and on which fields."""

import math

from .._matrix import Symmetric
from .._preconditioners.fields import Fields
from .._preconditioners.incomplete import has_depth
from .._preconditioners.laplacians import (
    fields_of_differences,
    laplacian_fields,
    may_be_directed_laplacian,
    opposed_field,
)
from .._preconditioners.padded_nodes import Padded, padded
from .._problems.base import Problem
from .._problems.square import SquareProblem
from . import costs
from .costs import Estimates
from .graph_shapes import level_width

_MULTIGRID_FROM = 20_000  # unknowns


def may_use_multigrid(problem: Problem) -> bool:
    rows, cols = problem.shape
    return _MULTIGRID_FROM <= cols <= rows and not problem.is_spread


def sampled_fields(problem: Problem) -> Fields | None:
    matrix = problem.matrix
    assert matrix is not None
    if not isinstance(problem, SquareProblem):
        return fields_of_differences(matrix)
    if problem.not_definite:
        return None
    return laplacian_fields(matrix, problem.diagonal) or opposed_field(matrix, problem.diagonal)


def fields_of(matrix: Symmetric) -> tuple[Fields | None, Padded | None]:
    """Its own, or else those that it has once it is padded."""
    if (fields := laplacian_fields(matrix.full, matrix.diagonal)) or not (whole := padded(matrix)):
        return fields, None
    fields = laplacian_fields(whole.matrix.full, whole.matrix.diagonal)
    is_found = fields and fields.number == 3 and fields.is_interleaved
    return (fields, whole) if is_found else (None, None)


def may_be_two_way(problem: SquareProblem) -> bool:
    assert problem.matrix is not None
    return not problem.symmetric and may_be_directed_laplacian(
        problem.matrix, problem.diagonal, by_columns=problem.is_dominant_on_average
    )


def worth_a_trial(matrix: Symmetric, opposed: Fields | None, e: Estimates) -> Fields | None:
    """Those fields, or else a single one, in a solid. In the plane a complete factor is quicker."""
    if not (fields := opposed or opposed_field(matrix.full, matrix.diagonal)):
        return None
    width = level_width(matrix) / math.sqrt(fields.number)
    return fields if costs.is_solid(width, e) and has_depth(matrix) else None
