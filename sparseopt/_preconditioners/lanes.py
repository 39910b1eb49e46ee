"""A preconditioner applied to all the columns of a batch, in one pass where it allows that."""

from collections.abc import Callable

import numpy as np

from .._ext.batch import BatchHessian
from .._ext.cycle import Cycle
from .._ext.operators import Operator
from .._ext.triangular import TriangularSolver
from .._types import Array, Vector
from .dense_rows import WithDenseRows
from .renumbered import Renumbered

# Sets its second argument Z to M R, and returns each r'z.
ForAllLanes = Callable[[Array, Array], Vector]


def for_all_lanes(M: Operator | None, H: BatchHessian) -> ForAllLanes | None:
    """None if M takes only one vector at a time."""
    if isinstance(M, Cycle):
        return M.batched(H.width)
    if isinstance(M, TriangularSolver):
        return _substitution(M, H)
    if isinstance(M, Renumbered | WithDenseRows) and (inner := for_all_lanes(M.inner, H)):
        return _renumbering(M, inner, H) if isinstance(M, Renumbered) else _correction(M, inner)
    return None


def _substitution(M: TriangularSolver, H: BatchHessian) -> ForAllLanes:
    def multiply(R: Array, Z: Array) -> Vector:
        Z[:] = R
        return H.substitute(M.segments, Z)

    return multiply


def _renumbering(M: Renumbered, inner: ForAllLanes, H: BatchHessian) -> ForAllLanes:
    renumbered = H.zeros()

    def multiply(R: Array, Z: Array) -> Vector:
        energies = inner(R.take(M.order, 0, Z, "clip"), renumbered)
        renumbered.take(M.places, 0, Z, "clip")
        return energies

    return multiply


def _correction(M: WithDenseRows, inner: ForAllLanes) -> ForAllLanes:
    def multiply(R: Array, Z: Array) -> Vector:
        def into_z(G: Array) -> Array:
            inner(G, Z)
            return Z

        return np.einsum("ij,ij->j", M.correct(into_z, R), R)

    return multiply
