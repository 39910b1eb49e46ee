"""What `LeastSquares` and `LinearSystem` share: from the caller's vectors to a `Result`."""

import abc
import threading
import warnings
from typing import Any

import numpy as np

from . import _messages
from ._bounded.hidden_rows import HiddenRowsWithin
from ._columns import Columns
from ._dispatch import policy, small
from ._dispatch.dispatcher import Dispatcher, Preconditioner
from ._driver.hidden_rows import BLOWN_UP, HiddenRows
from ._driver.postmortem import mend_certificate
from ._driver.run import Run
from ._input import arguments, matrices
from ._input.arguments import Resources, Stopping
from ._input.bounds import Bounds
from ._matrix import Compressed
from ._preconditioner_api import compiled_preconditioner, read_preconditioner
from ._problems.base import Problem
from ._problems.square import SquareProblem
from ._progress import Observer, Progress
from ._result import ConvergenceWarning, Plan, Result, Status
from ._task import Task
from ._types import Array, MatrixLike, Vector

_DIRECT_METHODS = ("cholesky", "qr", "lu")
DEFAULT_RTOL = {False: 1e-10, True: 1e-5}  # by whether the answer is in single precision


def right_sides(
    A: matrices.Input, b: MatrixLike, x0: MatrixLike, names: tuple[str, str] = ("A", "b")
) -> tuple[Array, Array | None, np.dtype[Any]]:
    """b and x0 checked, and the type of the answer."""
    name, side = names
    b = arguments.vectors(side, b, A.shape[0], f"rows of {name}")
    dtype = np.promote_types(A.dtype, b.dtype)
    if x0 is not None:
        x0 = arguments.vectors("x0", x0, A.shape[1], f"columns of {name}")
        if x0.shape[1:] not in ((), (1,), b.shape[1:]):
            raise ValueError(f"x0 must have one column, or one for each of {side}; got {x0.shape}")
        if x0.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError(f"x0 is complex, but {name} and {side} are real")
    return b, x0, dtype


def warn_unless_converged(result: Result, *, stacklevel: int) -> None:
    if result.status not in (Status.CONVERGED, Status.STOPPED):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel + 1)


class Solver(abc.ABC):
    """A matrix with its options. It keeps one dispatcher for each type of answer asked of it."""

    name, right_side = "A", "b"
    bounds: Bounds | None = None
    expected_solves = 1
    may_skip_planning = False  # whether a factor and a check are all that a small problem needs
    _min_norm = False
    exponent = 0  # the caller's residual is that of A and b as they are solved, times 2^exponent
    _earlier: "tuple[dict[np.dtype[Any], Dispatcher], bool] | None" = None

    def __init__(
        self,
        A: matrices.Input,
        method: str,
        preconditioner: MatrixLike,
        stopping: Stopping,
        resources: Resources,
    ) -> None:
        self.A, self.method, self.stopping, self.resources = A, method, stopping, resources
        self.preconditioner = read_preconditioner(preconditioner, A.shape[1])
        name = self.preconditioner if isinstance(self.preconditioner, str) else None
        if method in _DIRECT_METHODS and name != "auto" and preconditioner is not None:
            raise ValueError(f'method="{method}" takes no preconditioner')
        if not isinstance(A.content, Compressed):
            if method in _DIRECT_METHODS:
                raise TypeError(
                    f'method="{method}" needs the entries of {self.name}, not a LinearOperator'
                )
            if name in ("ichol", "multigrid"):
                raise TypeError(
                    f'preconditioner="{name}" needs the entries of {self.name},'
                    " not a LinearOperator"
                )
        self._dispatchers: dict[np.dtype[Any], Dispatcher] = {}
        self._latest = A.dtype
        self._lock = threading.RLock()  # operators hold scratch space

    @abc.abstractmethod
    def _problem(self, A: Compressed | matrices.Functions, single: bool) -> Problem: ...

    @abc.abstractmethod
    def _dispatcher(self, problem: Any, M: Preconditioner) -> Dispatcher: ...

    @property
    def _whole_shape(self) -> tuple[int, int]:
        return self.A.shape

    def _default_maxiter(self) -> int:
        return 200_000 if self.bounds else max(1000, min(20 * min(self._whole_shape), 200_000))

    def _solve_within(
        self, dispatcher: Dispatcher, run: Run, box: Bounds, x0: Vector | None
    ) -> Status:
        raise NotImplementedError  # by the solvers that take bounds

    def require_diagonal_for_jacobi(self) -> None:
        if self.preconditioner == "jacobi" and not isinstance(self.A.content, Compressed):
            raise TypeError(
                f'preconditioner="jacobi" needs the diagonal of {self.name}, not a LinearOperator'
            )

    def _aim(self, run: Run, stopping: Stopping) -> float:
        return run.rtol

    def _finish(self, dispatcher: Dispatcher, run: Run, status: Status) -> tuple[Status, str]:
        """A last stage, if the problem has one. Returns the status and the message."""
        return status, _messages.explain(status, run)

    def _weighted(self, b: Array) -> Array:
        return b

    def _problem_like(self, earlier: Problem) -> Problem | None:
        """This solver's problem, made cheaply from an earlier one of the same matrix."""
        return None

    def succeed(self, earlier: "Solver", *, same_matrix: bool = False) -> None:
        """Prepare at once, with whatever `earlier` found out that still holds."""
        with earlier._lock:
            self._earlier = earlier._dispatchers, same_matrix
            self.dispatcher(np.promote_types(self.A.dtype, earlier._latest))
            self._earlier = None

    def _new_problem(self, dtype: np.dtype[Any]) -> Problem:
        dispatchers, same_matrix = self._earlier or ({}, False)
        earlier = dispatchers.get(dtype)
        problem = self._problem_like(earlier.problem) if earlier and same_matrix else None
        if problem is None:
            A = matrices.real_form(self.name, self.A, as_complex=dtype.kind == "c")
            problem = self._problem(A, dtype.char in "fF")
        if earlier is not None:
            earlier.hand_on(problem)
        return problem

    def dispatcher(
        self, dtype: np.dtype[Any], columns: int = 1, problem: Problem | None = None
    ) -> Dispatcher:
        solves = max(self.expected_solves, policy.solves_in_batch(columns))
        if dtype not in self._dispatchers:
            problem = self._new_problem(dtype) if problem is None else problem
            problem.expected_solves = solves
            M = compiled_preconditioner(self.preconditioner, problem, dtype.kind == "c")
            self._dispatchers[dtype] = self._dispatcher(problem, M)
        self._latest = dtype
        self._dispatchers[dtype].expect(solves)
        return self._dispatchers[dtype]

    @property
    def plan(self) -> Plan:
        with self._lock:
            return self.dispatcher(self._latest).plan

    def settled(self, stop: Stopping, dtype: np.dtype[Any]) -> Stopping:
        """With the defaults in place."""
        maxiter = self._default_maxiter() if stop.maxiter is None else stop.maxiter
        rtol = DEFAULT_RTOL[dtype.char in "fF"] if stop.rtol is None else stop.rtol
        return Stopping(rtol, stop.atol, maxiter, stop.callback, stop.progress, stop.rtol is None)

    def solve(self, b: MatrixLike, x0: MatrixLike, stop: Stopping) -> Result:
        """Must be called by the public function itself, for the warning to name its caller."""
        result = self.solve_quietly(b, x0, stop)
        warn_unless_converged(result, stacklevel=3)
        return result

    def _is_small_and_plain(self, stop: Stopping) -> bool:
        """Whether this is a single call on a small matrix that leaves every choice to us."""
        return (
            self.may_skip_planning
            and not self._dispatchers
            and isinstance(self.A.content, Compressed)
            and self.A.content.nnz + sum(self.A.shape) <= small.MOST_ENTRIES
            and self.method == self.preconditioner == "auto"
            and stop.maxiter is stop.callback is None
            and not stop.progress
            and self.resources.memory.assured >= small.MOST_MEMORY
        )

    def solve_quietly(self, b: MatrixLike, x0: MatrixLike, stop: Stopping) -> Result:
        b, x0, dtype = right_sides(self.A, b, x0, (self.name, self.right_side))
        if self.bounds is not None and dtype.kind == "c":
            raise TypeError(f"bounds need real {self.name} and {self.right_side}")
        problem = None
        if x0 is None and b.ndim == 1 and dtype.char == "d" and self._is_small_and_plain(stop):
            problem = self._new_problem(dtype)
            rtol = DEFAULT_RTOL[False] if stop.rtol is None else stop.rtol
            given = np.asarray(self._weighted(b), dtype)
            result = small.solve(problem, given, rtol, stop.atol or 0.0, self.exponent)
            if result is not None:
                return result
        stop, columns = self.settled(stop, dtype), b.shape[1] if b.ndim == 2 else 1
        with self._lock, Progress(stop.progress, stop.rtol or 0.0, columns) as progress:
            dispatcher = self.dispatcher(dtype, columns, problem)
            if columns == 1:
                task = self.task(dispatcher, dtype, b, x0, stop, progress.observer())
                result = self.complete(dispatcher, task)
            else:
                if x0 is not None:
                    x0 = np.broadcast_to(x0[:, None] if x0.ndim == 1 else x0, (len(x0), columns))
                result = Columns(self, dispatcher, dtype, stop, progress).solve(b, x0)
        return result

    def task(
        self,
        dispatcher: Dispatcher,
        dtype: np.dtype[Any],
        b: Array,
        x0: Array | None,
        stop: Stopping,
        observer: Observer | None = None,
    ) -> Task:
        task = Task(dispatcher.problem, dtype, self._weighted(b), x0, stop, self.exponent)
        task.run.aim, task.run.monitor.observer = self._aim(task.run, stop), observer
        task.wants_least_norm = self._min_norm
        return task

    def complete(self, dispatcher: Dispatcher, task: Task) -> Result:
        run, units = task.run, task.units
        is_square = isinstance(run.problem, SquareProblem)
        if self.bounds is None:
            status = task.solve(dispatcher)
            if is_square and status is Status.CONVERGED:
                hidden = HiddenRows(run, dispatcher.solve_correction, task.rtol, task.atol)
                status = hidden.uncover()
                if run.caveat == BLOWN_UP:
                    status = dispatcher.solve_afresh(run, hidden.uncover)
            if status is Status.INCONSISTENT:
                mend_certificate(run)
        else:
            box = self.bounds.in_single_precision() if run.problem.single else self.bounds
            run.monitor.present = lambda x: _feasible(units.x_for_caller(x), box)
            scaled = Bounds(*map(units.x_from_caller, box))
            status = self._solve_within(dispatcher, run, scaled, task.x0)
            if is_square and status is Status.CONVERGED:
                status = HiddenRowsWithin(run, dispatcher, scaled, task.rtol, task.atol).uncover()
        status, message = self._finish(dispatcher, run, status)
        return task.result(status, message, dispatcher.plan)


def _feasible(x: Array, box: Bounds) -> Array:
    """Rescaling is exact unless a bound underflows; this covers that case too."""
    return box.clip(x.reshape(-1)).astype(x.dtype, copy=False).reshape(x.shape)
