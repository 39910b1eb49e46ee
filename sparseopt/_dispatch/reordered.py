"""Hands a system whose equations are in another order than its unknowns to a dispatcher of its
own, with large entries brought to the diagonal. Jacobi and every ordering of A + A' need that."""

import numpy as np

from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.row_weights import row_weights
from .._matrix import Compressed
from .._problems.square import SquareProblem
from .._result import Status
from .._types import Array, Vector
from .dispatcher import Dispatcher
from .rewritten import Rewritten

_FROM = 500  # unknowns
_BYTES_PER_NONZERO = 64


def _distinct_largest(A: Compressed) -> Array | None:
    """The column of each row's largest entry, if no two share one. A general matching can take
    minutes on a mesh."""
    lengths = np.diff(A.offsets)
    if not lengths.all():
        return None
    places = np.flatnonzero(np.abs(A.values) == np.repeat(row_weights(A), lengths))
    columns = A.columns[places[np.searchsorted(places, A.offsets[:-1])]].astype(np.int64)
    return columns if np.bincount(columns).max() == 1 else None


def matching_rows(problem: SquareProblem) -> Array | None:
    """For each unknown, its equation. None if most have theirs, or it is not plain which."""
    A, n = problem.matrix, problem.shape[0]
    if A is None or problem.symmetric or n < _FROM or 2 * np.count_nonzero(problem.diagonal) >= n:
        return None
    if not problem.resources.memory.fits(_BYTES_PER_NONZERO * (A.nnz + 2 * n)):
        return None
    if (columns := _distinct_largest(A)) is not None:
        return np.argsort(columns)
    return _distinct_largest(A.transposed(problem.threads))


class Reordered(Rewritten):
    """Its residual is the same, and the inner dispatcher has tried every route that there is."""

    description = "the system with large entries brought to its diagonal"

    def __init__(self, whole: Dispatcher, rows: Array) -> None:
        problem, self._rows = whole.problem, rows
        assert problem.matrix is not None
        A = problem.matrix.standard().rows_at(rows)
        ordered = SquareProblem(A, problem.resources, single=problem.single)
        ordered.expected_solves = problem.expected_solves
        super().__init__(type(whole)(ordered, "auto", "auto"), whole.planner.note)

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        b = run.b[self._rows]
        inner = Run(self.inner.problem, b, run.rtol, run.monitor, run.representable)
        inner.start_from(run.best.x if run.best.size else None)
        status = self._solve_for(run, inner)
        run.at_rounding_level, run.caveat = inner.at_rounding_level, inner.caveat
        return status

    def _certificate(self, inner: Vector) -> Vector:
        return inner[np.argsort(self._rows)]
