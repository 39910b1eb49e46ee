"""One right-hand side, from the caller's vectors to a `Result`."""

from typing import Any

import numpy as np

from ._dispatch.dispatcher import Dispatcher
from ._driver.run import Monitor, Run
from ._input.arguments import Stopping
from ._input.units import Units
from ._problems.base import Problem
from ._result import Plan, Result, Status
from ._types import Array


class Task:
    """`stop` has no open choices. The caller's residuals are those of `b` times 2^exponent."""

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype[Any],
        b: Array,
        x0: Array | None,
        stop: Stopping,
        exponent: int = 0,
    ) -> None:
        assert stop.maxiter is not None and stop.rtol is not None
        self.units = units = Units(b, dtype, problem, exponent)
        monitor = Monitor(stop.maxiter, stop.callback, units.x_for_caller)
        self.run = run = Run(problem, units.b, stop.rtol, monitor, units.representable)
        self.rtol, self.atol = stop.rtol, units.norm_from_caller(stop.atol) if stop.atol else 0.0
        if self.atol and run.b_norm:
            run.rtol = max(run.rtol, self.atol / run.b_norm)
        self.x0 = None if x0 is None else units.x_from_caller(x0)
        self.wants_least_norm = False
        self.is_started = self.is_trivial = self._inflated = False

    def start(self) -> None:
        run, x0 = self.run, self.x0
        warm = x0 is not None and run.b_norm > 0
        run.start_from(run.problem.without_idle_entries(x0) if x0 is not None and warm else None)
        # A start outside the range of A' costs a projection and a polish: it must beat zero.
        is_worse_than_zero = run.best.residual_norm > run.b_norm
        is_poor = self.wants_least_norm and is_worse_than_zero
        if warm and run.monitor.maxiter and (is_poor or not run.is_sound(run.best)):
            warm = False
            run.start_from(None)
        run.monitor.begin(run.best.optimality)
        self.is_started = True
        self.is_trivial = not run.b_norm or (run.best.optimality == 0 and not warm)
        self._inflated = warm and not run.best.size < 1e3 * run.b_norm
        run.blames_its_start = self._inflated and is_worse_than_zero

    def solve(self, dispatcher: Dispatcher) -> Status:
        run = self.run
        if not self.is_started:
            self.start()
        if self.is_trivial:
            return Status.CONVERGED
        status = dispatcher.solve(run)
        run.blames_its_start = False
        is_limited = run.at_rounding_level or status is Status.STALLED
        if self._inflated and run.monitor.steps_left and is_limited:
            dispatcher.planner.note(
                "Started again from zero: x0 is so large that it may limit the accuracy."
            )
            run.start_from(None)
            status = dispatcher.solve(run)
        return status

    def result(self, status: Status, message: str, plan: Plan) -> Result:
        run, monitor, units = self.run, self.run.monitor, self.units
        monitor.correct_last(run.best.optimality)
        return Result(
            x=monitor.present(run.best.x),
            converged=status is Status.CONVERGED,
            status=status,
            message=message,
            method=plan.method,
            preconditioner=plan.preconditioner,
            iterations=monitor.steps,
            residual_norm=units.residual_for_caller(run.best.misfit),
            optimality=run.best.optimality,
            history=np.concatenate(monitor.history),
            plan=plan,
            certificate=None if run.certificate is None else units.direction(run.certificate),
            routes=tuple(monitor.routes),
        )
