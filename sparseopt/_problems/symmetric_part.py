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
