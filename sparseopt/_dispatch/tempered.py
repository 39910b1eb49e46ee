"""Solves with the heavy rows scaled down, and makes up for that in their right-hand sides.

If they are multiplied by f and leave the residual s, adding (1 - f^2) s to their right-hand sides
gives them their full pull back. That is the method of multipliers, or deferred correction (Van
Loan, 1985). Each round gains about as many digits as the tempered rows outweigh the others by.
"""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from .._driver.krylov import Krylov, Watch, patience
from .._driver.run import Run
from .._problems.base import held
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._types import Vector
from .delegating import Delegating, DispatcherFor

_MARGIN = 0.1  # of the tolerance, which leaves room for the polish
_LEAST_SHARE = 1e-3
_SLOW = 0.1  # of the gradient, left by a round
_RAISE = 32.0  # what the factors are then multiplied by
_POLISHING_STEPS = 100
_LARGEST_POLISH = 1e-6  # of x


class Tempered(Delegating):
    def __init__(
        self,
        problem: LeastSquaresProblem,
        dispatcher_for: DispatcherFor,
        note: Callable[[str], None],
    ) -> None:
        heavy = problem.heavy_rows
        assert heavy is not None and problem.tempered is not None
        super().__init__(dispatcher_for(problem.tempered), note)
        self._problem, self._dispatcher_for = problem, dispatcher_for
        self._rows, self._factors = heavy.rows, heavy.factors
        # f times the shifts, which does not depend on f. A run that comes back resumes with them.
        self._multipliers: WeakKeyDictionary[Run, Vector] = WeakKeyDictionary()
        count = int(np.count_nonzero(heavy.factors < 1))
        self.description = f"to temper {count:,} heavy row{'s' * (count > 1)}"
        self.has_met_its_own_check = False

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        self.has_met_its_own_check, x = False, run.best.x if run.best.size else None
        status, inner = self._rounds(run, x)
        while status is None and self._raise_factors():
            status, inner = self._rounds(run, inner.best.x)
        self.report()
        run.start_from(inner.best.x)
        run.monitor.correct_last(run.best.optimality)
        run.overflowed |= inner.overflowed
        if status is Status.CONVERGED:
            status = self._polish(run, inner)
        run.caveat = inner.caveat
        return status or Status.STALLED

    def _rounds(self, run: Run, x: Vector | None) -> tuple[Status | None, Run]:
        """Until new multipliers leave x as it is. None if they converge too slowly."""
        f, gradients, caveat = self._factors, [math.inf], ""
        while True:
            inner = self._inner_run(run, x)
            inner.caveat, start, is_first = caveat, inner.best, len(gradients) == 1
            if not is_first and inner.meets(start, inner.aim):
                return Status.CONVERGED, inner
            if start.gradient_norm >= _SLOW * gradients[-1]:
                is_done = inner.converged or inner.problem.at_rounding_level(
                    start, inner.b_norm, trusted=False
                )
                return Status.CONVERGED if is_done else None, inner
            gradients.append(math.inf if is_first else start.gradient_norm)
            if inner.b_norm and (status := self.inner.solve(inner)) is not Status.CONVERGED:
                return status, inner
            self._multipliers[run] = f * (1 - f * f) * held(inner.resume().residual)[self._rows]
            x, caveat = inner.best.x, inner.caveat

    def _inner_run(self, run: Run, x: Vector | None) -> Run:
        f, b = self._factors, run.b.copy()
        b[self._rows] = f * b[self._rows] + (f < 1) * self._multipliers.get(run, 0.0) / f
        inner = Run(self.inner.problem, b, run.rtol, run.monitor)
        inner.aim, inner.keeps_iterate = _MARGIN * run.aim, run.keeps_iterate
        inner.start_from(x)
        if 0 < inner.best.residual_norm <= run.rtol * inner.b_norm:  # those rows may still fill b
            light = inner.problem.norm(np.delete(b, self._rows))
            inner.aim *= max(light / inner.b_norm, _LEAST_SHARE)
        return inner

    def _raise_factors(self) -> bool:
        """For heavy rows that nearly depend on each other. False if no tempering is left."""
        factors = np.minimum(_RAISE * self._factors, 1.0)
        if factors.min() == 1 or (problem := self._problem.with_factors(factors)) is None:
            return False
        self.report()
        self.inner.hand_on(problem)
        self._factors, self.inner = factors, self._dispatcher_for(problem)
        return True

    def _polish(self, run: Run, inner: Run) -> Status | None:
        """The check magnifies what the heavy rows still miss by. Jacobi sees little else."""
        problem, tempered, start = self._problem, inner.problem, run.best
        status = Krylov(run, "normal_cg", problem.jacobi, patience(_POLISHING_STEPS)).solve()
        moved = tempered.norm(run.best.x - start.x, tempered.squared_scale)
        if moved > max(_LARGEST_POLISH, 100 * run.rtol) * inner.best.size:
            return Status.STALLED
        self.has_met_its_own_check = True
        if not run.converged and problem.is_noise(run.best, run.b_norm):  # x is not blown up
            return run.accept_at_rounding_level(run.best)
        return status
