"""An exact block for adding one constant to all the levels of an effect.

The eliminated effect makes up for such a shift, but for a reference level that was dropped, a
ridge or a constraint. Each shift is then nearly a null vector, and stalls CG for a while.
"""

import numpy as np

from .._blas import blas_threads
from .._ext.operators import Operator
from .._problems.least_squares import LeastSquaresProblem
from .._types import Vector
from .base import as_operator
from .schur import SchurComplement

MOST_SHIFTS = 8
_FEWEST_LEVELS = 2

# Of the eigenvalues after Jacobi's scaling. Below is rounding error; above, CG needs no help.
_HELPED = 1e-12, 0.05


class CommonShifts:
    def __init__(
        self, problem: LeastSquaresProblem, schur: SchurComplement, effects: list[range]
    ) -> None:
        self._vectors = np.empty((0, len(schur.diagonal)))
        # Where every row has a level of every effect, the shifts are null vectors and do no harm.
        if not problem.damp and problem.nonzeros == problem.shape[0] * problem.longest_row:
            return
        shifts: list[Vector] = []
        for effect in effects:
            if len(effect) >= _FEWEST_LEVELS and len(shifts) < MOST_SHIFTS:
                shift = schur.constant_on(effect)
                if length := problem.norm(shift, schur.diagonal):
                    shifts.append(shift / length)
        if shifts:
            images = np.array([schur.matrix.multiply(shift) for shift in shifts])
            with blas_threads(1):
                values, vectors = np.linalg.eigh(images @ np.transpose(shifts))
                helped = (_HELPED[0] < values) & (values < _HELPED[1])
                self._vectors = (vectors[:, helped] / np.sqrt(values[helped])).T @ shifts

    def added_to(self, M: Operator) -> Operator:
        V = self._vectors

        def inverse(r: Vector) -> Vector:
            z = M.multiply(r)
            z += np.einsum("i,ij", np.einsum("ij,j", V, r), V)
            return z

        return as_operator(M.cols, inverse) if len(V) else M
