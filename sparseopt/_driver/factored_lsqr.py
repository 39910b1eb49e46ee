"""LSQR with the inverse M of A'A + shift I, for singular values that are lost beside the shift.

The steps grow with the root of the shift, so it should be tiny. M then magnifies the rounding in
A'r along null directions, and LSQR diverges once that outweighs the rest of the gradient in M's
norm. So a cycle ends there. A step of plain refinement, which takes no inner product, then brings
the gradient itself down to rounding.
"""

import math

import numpy as np

from .._ext.iteration import Iteration, Stop
from .._ext.lsqr import LSQR
from .._ext.operators import Operator
from .._problems.base import Check, held
from .._types import EPS, Array, Vector
from .krylov import Krylov, Watch
from .run import Run

_NOISE = 10 * EPS  # of ||r||, in the gradient


class FactoredLSQR(Krylov):
    def __init__(self, run: Run, M: Operator, watch: Watch, shift: float) -> None:
        super().__init__(run, "lsqr", M, watch)
        self._inverse, self._floor = M, _NOISE / math.sqrt(shift)

    def _cycle(self, origin: Check, confirming: bool) -> tuple[Stop, list[Array]]:
        """Starts again for as long as the residual falls, and the floor with it."""
        run = self._run
        while True:
            stop, suspects = super()._cycle(origin, confirming)
            end = run.current
            is_done = stop != Stop.EXHAUSTED or run.meets(end, run.aim) or not run.is_sound(end)
            if is_done or run.problem.settled(origin, end) or run.monitor.interruption():
                return stop, suspects
            origin = run.resume(end)

    def _start(self, origin: Check, unit: float) -> Iteration:
        self._lsqr = lsqr = super()._start(origin, unit)
        assert isinstance(lsqr, LSQR)
        lsqr.exhaust_at(self._floor * lsqr.residual)
        return lsqr

    def _move_to(self, x: Vector) -> Check:
        run, check = self._run, super()._move_to(x)
        is_due = self._lsqr.stop == Stop.EXHAUSTED and not run.meets(check, run.aim)
        if not (is_due and run.is_sound(check)) or run.monitor.interruption():
            return check
        x = x + self._inverse.multiply(held(check.gradient))
        run.monitor.record(np.array([check.optimality]), x.copy)
        return run.move_to(x)
