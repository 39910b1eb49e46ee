"""A system that is symmetric but for rows that fix an unknown, as Dirichlet conditions do.

Moving those unknowns' columns to the right-hand side leaves a symmetric system with the same
solution and the same residual.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._ext.operators import Operator
from .._matrix import Compressed
from .._types import Array, Vector

if TYPE_CHECKING:
    from .square import SquareProblem

WORTH_IT_FROM = 20_000  # nonzeros
_BYTES_PER_NONZERO = 64  # of the copy as it is made, beside all else


class SymmetricPart(NamedTuple):
    problem: "SquareProblem"
    whole: Operator
    fixed: Array
    pivots: Vector  # of those unknowns, in the whole

    def fix(self, x: Vector, b: Vector) -> Vector:
        x[self.fixed] = b[self.fixed] / self.pivots
        return x

    def right_side(self, b: Vector) -> Vector:
        known, sign = self.fix(np.zeros(len(b)), b), -1.0 if self.problem.negated else 1.0
        moved = self.whole.multiply(known, b.copy(), -sign, sign)
        moved[self.fixed] = (self.problem.diagonal * known)[self.fixed]
        return moved


def symmetric_part(whole: "SquareProblem") -> SymmetricPart | None:
    A, resources = whole.matrix, whole.resources
    if A is None or A.nnz < WORTH_IT_FROM or whole.symmetric:
        return None
    if not (whole.diagonal.all() and resources.memory.fits(_BYTES_PER_NONZERO * A.nnz)):
        return None
    is_kept, starts = A.values != 0, A.offsets[:-1]
    is_fixed = np.add.reduceat(is_kept, starts, dtype=np.int32) == 1
    if not is_fixed.any() or is_fixed.all():
        return None
    is_kept &= np.repeat(is_fixed, np.diff(A.offsets)) | ~is_fixed[A.columns]
    offsets = np.zeros_like(A.offsets)
    np.cumsum(np.add.reduceat(is_kept, starts, dtype=np.int64), out=offsets[1:])
    values, fixed, others = A.values[is_kept], np.flatnonzero(is_fixed), whole.diagonal[~is_fixed]
    values[offsets[fixed]] = others[np.abs(others).argmin()]  # in the others' sign and units
    part = Compressed(A.shape, offsets, A.columns[is_kept], values)
    problem = type(whole)(part, resources, single=whole.single, may_negate=True)
    if not problem.symmetric or problem.exponents:
        return None
    return SymmetricPart(problem, whole.operator, fixed, whole.diagonal[fixed])
