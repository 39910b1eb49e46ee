"""Rows so small beside their columns that a solve may not have seen them.

The problem of A' scales each row of A to unit length, so there such a row counts like any other.
"""

from typing import TYPE_CHECKING

import numpy as np

from .._types import Array, Vector
from .probing import row_lengths

if TYPE_CHECKING:
    from .least_squares import LeastSquaresProblem

_FAINT = 1e-9  # with unit columns, a shorter row may go unseen
_PROBES = 8
_MARGIN = 10.0  # standard deviations, by which one probe may overrate a row
_MET = 1e-4  # of a row's terms


def faint_rows(problem: "LeastSquaresProblem") -> tuple[Array, Vector]:
    """Those that are not empty, and their lengths with unit columns."""
    to_unit, level = np.sqrt(problem.weights.entries), max(_FAINT, problem.null_level)
    rough = row_lengths(problem.undamped, to_unit, 1)
    rows = np.flatnonzero((rough > 0) & (rough < _MARGIN * level))
    lengths = (row_lengths(problem.undamped, to_unit, _PROBES) if len(rows) else rough)[rows]
    return rows[lengths < level], lengths[lengths < level]


def unmet(problem: "LeastSquaresProblem", rows: Array, x: Vector, b: Vector) -> Array:
    """Those of `rows` whose equations x does not satisfy, on their own scale."""
    if not len(rows):
        return rows
    terms = row_lengths(problem.undamped, np.abs(x) + np.median(np.abs(x)), _PROBES)[rows]
    return rows[np.abs(b[rows] - problem.undamped.multiply(x)[rows]) > _MET * terms]
