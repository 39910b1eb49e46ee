"""A symmetric system with the same solution as one that only its assembly made unsymmetric.

Rows that fix an unknown, as Dirichlet conditions do, have their columns moved to the right-hand
side. Rows that were scaled, as by a cell's volume or a vertex's degree, are scaled back.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._ext.operators import Operator
from .._ext.symmetrizer import row_symmetrizer
from .._matrix import LARGEST_INT32, Compressed
from .._types import Array, Vector

if TYPE_CHECKING:
    from .square import SquareProblem

WORTH_IT_FROM = 20_000  # nonzeros
_SAMPLED_FROM, _SAMPLED_ROWS = 200_000, 8  # nonzeros
_SAMPLED_ENTRIES = 50
_GOLDEN = 0.6180339887  # whose multiples spread evenly, and match no period
_BYTES_PER_NONZERO = 64  # of the copy as it is made, beside all else
QUICK_LU_UP_TO = 16  # bandwidth
# Convection gives weights that grow exponentially, and the light rows would then go unseen.
_WIDEST_WEIGHTS = 1e8


class SymmetricPart(NamedTuple):
    """Once the `fixed` unknowns are right, its residual is the whole's times `weights`."""

    problem: "SquareProblem"
    whole: Operator
    fixed: Array
    pivots: Vector  # of those unknowns, in the whole
    weights: Vector | None

    def fix(self, x: Vector, b: Vector) -> Vector:
        x[self.fixed] = b[self.fixed] / self.pivots
        return x

    def right_side(self, b: Vector) -> Vector:
        known, sign = self.fix(np.zeros(len(b)), b), -1.0 if self.problem.negated else 1.0
        moved = self.whole.multiply(known, b.copy(), -sign, sign) if len(self.fixed) else b.copy()
        if self.weights is not None:
            moved *= self.weights
        moved[self.fixed] = self.problem.diagonal[self.fixed] * known[self.fixed]
        return moved


def symmetric_part(whole: "SquareProblem") -> SymmetricPart | None:
    A, resources = whole.matrix, whole.resources
    if A is None or A.nnz < WORTH_IT_FROM or whole.symmetric or whole.is_one_way:
        return None
    if not (whole.diagonal.all() and resources.memory.fits(_BYTES_PER_NONZERO * A.nnz)):
        return None

    def if_symmetric(part: Compressed, weights: Vector | None) -> SymmetricPart | None:
        problem = type(whole)(part, resources, single=whole.single, may_negate=True)
        if not problem.symmetric or problem.exponents:
            return None
        return SymmetricPart(problem, whole.operator, fixed, whole.diagonal[fixed], weights)

    A, fixed = _without_fixed_columns(A, whole.diagonal)
    if len(fixed) and (found := if_symmetric(A, None)):
        return found
    assert whole.source is not None
    if (weights := symmetrizing_weights(A, whole.source.bandwidth)) is None:
        return None
    values = np.repeat(weights, np.diff(A.offsets))
    values *= A.values
    return if_symmetric(replace(A, values=values), weights)


def has_one_way_entry(A: Compressed, diagonal: Vector) -> bool:
    """Whether a few rows show a sizeable entry whose mirror image is not even stored, and not
    because its row fixes an unknown. No rounding or scaling explains that."""
    for sample in range(_SAMPLED_ROWS if A.nnz >= _SAMPLED_FROM else 0):
        row = int(A.shape[0] * (sample * _GOLDEN % 1))
        for place in A.offsets[row], A.offsets[row + 1] - 1:
            if not A.offsets[row] <= place < A.offsets[row + 1]:
                continue
            column, size = A.columns[place], abs(float(A.values[place]))
            theirs = slice(A.offsets[column], A.offsets[column + 1])
            is_sizeable = size > 1e-3 * max(abs(diagonal[row]), abs(diagonal[column]))
            if (
                is_sizeable
                and row not in A.columns[theirs]
                and np.count_nonzero(A.values[theirs]) > 1
            ):
                return True
    return False


def mirrored_share(A: Compressed) -> float:
    """Of a sample of the entries off the diagonal, those whose mirror image is stored."""
    places = (A.nnz * (np.arange(_SAMPLED_ENTRIES if A.nnz else 0) * _GOLDEN % 1)).astype(np.int64)
    rows, columns = np.searchsorted(A.offsets, places, "right") - 1, A.columns[places]
    found = [
        row in A.columns[A.offsets[column] : A.offsets[column + 1]]
        for row, column in zip(rows, columns, strict=True)
        if row != column
    ]
    return sum(found) / max(len(found), 1)


def symmetrizing_weights(A: Compressed, bandwidth: int) -> Vector | None:
    """Those that a sample of the entries agrees with, if they are worth having."""
    if bandwidth <= QUICK_LU_UP_TO or A.shape[0] > LARGEST_INT32:
        return None
    return row_symmetrizer(A.standard(), _WIDEST_WEIGHTS)


def _without_fixed_columns(A: Compressed, diagonal: Vector) -> tuple[Compressed, Array]:
    """But for their diagonal entries; and the fixed unknowns."""
    is_kept, starts = A.values != 0, A.offsets[:-1]
    if is_kept.all() and np.diff(A.offsets).min() > 1:
        return A, np.empty(0, np.intp)
    is_fixed = np.add.reduceat(is_kept, starts, dtype=np.int32) == 1
    if not is_fixed.any() or is_fixed.all():
        return A, np.empty(0, np.intp)
    is_kept &= np.repeat(is_fixed, np.diff(A.offsets)) | ~is_fixed[A.columns]
    offsets = np.zeros_like(A.offsets)
    np.cumsum(np.add.reduceat(is_kept, starts, dtype=np.int64), out=offsets[1:])
    values, fixed, others = A.values[is_kept], np.flatnonzero(is_fixed), diagonal[~is_fixed]
    values[offsets[fixed]] = others[np.abs(others).argmin()]  # in the others' sign and units
    return Compressed(A.shape, offsets, A.columns[is_kept], values), fixed
