"""Hands an unsymmetric system, with its rows scaled to one size, to a dispatcher of its own."""

import numpy as np

from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.operators import Operator
from .._matrix import Compressed
from .._problems.probing import row_lengths
from .._problems.square import SquareProblem
from .._result import Status
from .._routes.base import as_operator
from .._types import Vector
from .dispatcher import Dispatcher
from .rewritten import Rewritten

_PROBES = 32


class EvenRows(Rewritten):
    """Its status is that of the scaled system, whatever the run's own residual."""

    description = "the system with its rows scaled to one size"

    def __init__(self, whole: Dispatcher) -> None:
        problem, M = whole.problem, whole.preconditioner
        assert isinstance(problem, SquareProblem)
        A, sizes = problem.matrix or problem.functions, problem.row_sizes
        assert A is not None and sizes is not None
        if problem.matrix is None:  # the noise of a few probes would slow the iteration
            better = row_lengths(problem.operator, np.ones(len(sizes)), _PROBES)
            sizes = np.where(100 * better > sizes, better, sizes)
        self._factors = factors = 1 / sizes
        A = A.in_float64() if isinstance(A, Compressed) else A
        A = A.with_scaled_rows(np.arange(len(sizes)), factors)
        even = SquareProblem(A, problem.resources, single=problem.single)
        if isinstance(given := M, Operator):
            M = as_operator(len(sizes), lambda r: given.multiply(r / factors))
        super().__init__(type(whole)(even, whole.method, M), whole.planner.note)

    def attempt(self, run: Run, watch: Watch | None) -> Status:
        inner = Run(self.inner.problem, self._factors * run.b, run.rtol, run.monitor)
        inner.start_from(None)
        return self._solve_for(run, inner)

    def _certificate(self, inner: Vector) -> Vector:
        direction = self._factors / self._factors.max() * inner
        return direction / self.inner.problem.norm(direction)
