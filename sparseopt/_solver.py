"""What `LeastSquares` and `LinearSystem` share: from the caller's vectors to a `Result`."""

import abc
import threading
import warnings
from typing import Any

import numpy as np

from . import _messages
from ._bounded.solver import solve_within
from ._dispatch.dispatcher import Dispatcher, Preconditioner
from ._driver.run import Monitor, Run
from ._input import arguments, matrices
from ._input.arguments import Resources, Stopping
from ._input.bounds import Bounds
from ._input.units import Units
from ._matrix import Compressed
from ._preconditioner_api import compiled_preconditioner, read_preconditioner
from ._problems.base import Problem
from ._result import ConvergenceWarning, Plan, Result, Status
from ._types import Array, MatrixLike, Vector

_DIRECT_METHODS = ("cholesky", "qr", "lu")
DEFAULT_RTOL = {False: 1e-10, True: 1e-5}  # by whether the answer is in single precision


class Solver(abc.ABC):
    """A matrix with its options. It keeps one dispatcher for each type of answer asked of it."""

    name, right_side = "A", "b"
    bounds: Bounds | None = None

    def __init__(
        self,
        A: matrices.Input,
        method: str,
        preconditioner: MatrixLike,
        stopping: Stopping,
        resources: Resources,
    ) -> None:
        self.A, self.method, self.stopping, self.resources = A, method, stopping, resources
        self._preconditioner = read_preconditioner(preconditioner, A.shape[1])
        name = self._preconditioner if isinstance(self._preconditioner, str) else None
        if method in _DIRECT_METHODS and name != "auto" and preconditioner is not None:
            raise ValueError(f'method="{method}" takes no preconditioner')
        if not isinstance(A.content, Compressed):
            if method in _DIRECT_METHODS:
                raise TypeError(
                    f'method="{method}" needs the entries of {self.name}, not a LinearOperator'
                )
            if name == "ichol":
                raise TypeError(
                    f'preconditioner="ichol" needs the entries of {self.name}, not a LinearOperator'
                )
        self._dispatchers: dict[np.dtype[Any], Dispatcher] = {}
        self._latest = A.dtype
        self._lock = threading.RLock()  # operators hold scratch space

    @abc.abstractmethod
    def _problem(self, A: Compressed | matrices.Functions, single: bool) -> Problem: ...

    @abc.abstractmethod
    def _dispatcher(self, problem: Any, M: Preconditioner) -> Dispatcher: ...

    def _default_maxiter(self) -> int:
        return 200_000 if self.bounds else max(1000, min(20 * min(self.A.shape), 200_000))

    def _solve_within(
        self, dispatcher: Dispatcher, run: Run, box: Bounds, x0: Vector | None
    ) -> Status:
        return solve_within(dispatcher, run, box, x0)

    def require_diagonal_for_jacobi(self) -> None:
        if self._preconditioner == "jacobi" and not isinstance(self.A.content, Compressed):
            raise TypeError(
                f'preconditioner="jacobi" needs the diagonal of {self.name}, not a LinearOperator'
            )

    def _aim(self, run: Run, stopping: Stopping) -> float:
        return run.rtol

    def _finish(self, dispatcher: Dispatcher, run: Run, status: Status) -> tuple[Status, str]:
        """A last stage, if the problem has one. Returns the status and the message."""
        return status, _messages.explain(status, run)

    def dispatcher(self, dtype: np.dtype[Any]) -> Dispatcher:
        if dtype not in self._dispatchers:
            as_complex = dtype.kind == "c"
            A = matrices.real_form(self.name, self.A, as_complex=as_complex)
            problem = self._problem(A, dtype.char in "fF")
            M = compiled_preconditioner(self._preconditioner, problem, as_complex)
            self._dispatchers[dtype] = self._dispatcher(problem, M)
        self._latest = dtype
        return self._dispatchers[dtype]

    @property
    def plan(self) -> Plan:
        with self._lock:
            return self.dispatcher(self._latest).plan

    def solve(self, b: MatrixLike, x0: MatrixLike, stopping: Stopping) -> Result:
        """Must be called by the public function itself, for the warning to name its caller."""
        b = arguments.vector(self.right_side, b, self.A.shape[0], f"rows of {self.name}")
        dtype = np.promote_types(self.A.dtype, b.dtype)
        if x0 is not None:
            x0 = arguments.vector("x0", x0, self.A.shape[1], f"columns of {self.name}")
            if x0.dtype.kind == "c" and dtype.kind != "c":
                raise TypeError(f"x0 is complex, but {self.name} and {self.right_side} are real")
        if self.bounds is not None and dtype.kind == "c":
            raise TypeError(f"bounds need real {self.name} and {self.right_side}")
        with self._lock:
            result = self._solve(self.dispatcher(dtype), dtype, b, x0, stopping)
        if result.status not in (Status.CONVERGED, Status.STOPPED):
            warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
        return result

    def _solve(
        self,
        dispatcher: Dispatcher,
        dtype: np.dtype[Any],
        b: Array,
        x0: Array | None,
        stop: Stopping,
    ) -> Result:
        problem = dispatcher.problem
        units = Units(b, dtype, problem.exponents, negated=problem.negated)
        maxiter = self._default_maxiter() if stop.maxiter is None else stop.maxiter
        monitor = Monitor(maxiter, stop.callback, units.x_for_caller)
        rtol = DEFAULT_RTOL[problem.single] if stop.rtol is None else stop.rtol
        run = Run(problem, units.b, rtol, monitor, units.representable)
        if stop.atol and run.b_norm:
            run.rtol = max(rtol, units.norm_from_caller(stop.atol) / run.b_norm)
        run.aim = self._aim(run, stop)
        start = None if x0 is None else units.x_from_caller(x0)
        if self.bounds is None:
            status = _run_from(dispatcher, run, start)
        else:
            box = self.bounds.in_single_precision() if problem.single else self.bounds
            monitor.present = lambda x: _feasible(units.x_for_caller(x), box)
            status = self._solve_within(
                dispatcher, run, Bounds(*map(units.x_from_caller, box)), start
            )
        status, message = self._finish(dispatcher, run, status)
        monitor.correct_last(run.best.optimality)
        plan = dispatcher.plan
        return Result(
            x=monitor.present(run.best.x),
            converged=status is Status.CONVERGED,
            status=status,
            message=message,
            method=plan.method,
            preconditioner=plan.preconditioner,
            iterations=monitor.steps,
            residual_norm=units.norm_for_caller(run.best.misfit),
            optimality=run.best.optimality,
            history=np.concatenate(monitor.history),
            plan=plan,
            certificate=None if run.certificate is None else units.direction(run.certificate),
        )


def _feasible(x: Array, box: Bounds) -> Array:
    """Rescaling is exact unless a bound underflows; this covers that case too."""
    return box.clip(x.reshape(-1)).astype(x.dtype, copy=False).reshape(x.shape)


def _run_from(dispatcher: Dispatcher, run: Run, x0: Vector | None) -> Status:
    problem = dispatcher.problem
    warm = x0 is not None and run.b_norm > 0
    run.start_from(problem.without_idle_entries(x0) if x0 is not None and warm else None)
    if warm and run.monitor.maxiter and not run.is_sound(run.best):
        warm = False
        run.start_from(None)
    run.monitor.history.append(np.array([run.best.optimality]))
    if not run.b_norm or (run.best.optimality == 0 and not warm):
        return Status.CONVERGED
    inflated = warm and not run.best.size < 1e3 * run.b_norm
    status = dispatcher.solve(run)
    if inflated and run.monitor.steps_left and (run.at_rounding_level or status is Status.STALLED):
        dispatcher.planner.note(
            "Started again from zero: x0 is so large that it may limit the accuracy."
        )
        run.start_from(None)
        status = dispatcher.solve(run)
    return status
