"""`ridge_path`."""

import warnings
from typing import Any

import numpy as np

from ._driver.krylov import steps_still_needed
from ._driver.shifts import KEPT_STEPS, ShiftedCG
from ._input import arguments, matrices
from ._input.arguments import Stopping
from ._input.weights import read_weights
from ._least_squares_solver import LeastSquaresSolver, Options
from ._problems.least_squares import LeastSquaresProblem
from ._result import ConvergenceWarning, Result
from ._solver import right_sides
from ._task import Task
from ._types import MatrixLike, Vector

# What a value costs, in shared steps, when it is solved for itself with a preconditioner.
_STEPS_PER_VALUE = 40


def _read_damps(damps: MatrixLike) -> Vector:
    values = arguments.dense("damps", damps)
    if values.ndim != 1 or values.dtype.kind == "c":
        raise ValueError(f"damps must be a sequence of real numbers; got {damps!r}")
    for at, value in enumerate(values.tolist()):
        arguments.nonnegative(f"damps[{at}]", value)
    return values.astype(np.float64)


def _is_worth_going_on(shared: ShiftedCG, goal: float) -> bool:
    """Whether some number of the open values will finish for less than they would cost alone."""
    curves = np.array(shared.history)[:, shared.moving]
    needed = sorted(steps_still_needed(curve[:, None], goal) for curve in curves.T)
    is_within_reason = len(curves) < _STEPS_PER_VALUE * len(shared.moving)
    return is_within_reason and any(
        steps <= _STEPS_PER_VALUE * count for count, steps in enumerate(needed, 1)
    )


def _shared_iteration(task: Task, damps: Vector) -> ShiftedCG | None:
    """`task` is that of the least value. None where its units or the memory do not allow it."""
    run, problem = task.run, task.run.problem
    assert isinstance(problem, LeastSquaresProblem)
    need = 8.0 * problem.shape[1] * (2 * len(damps) + KEPT_STEPS + 14) + 12.0 * problem.nonzeros
    if len(damps) < 2 or np.ndim(problem.exponents) or not problem.resources.memory.fits(need):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.ldexp(damps, -problem.exponents)
        shifts = (scaled - scaled[0]) * (scaled + scaled[0])
    start = problem.check(None, run.b, run.b_norm)
    if not (start.optimality and shifts[-1] < 1e100):
        return None
    shared, goal = ShiftedCG(problem, start, shifts), max(0.7 * run.aim, 1e-15)
    while shared.moving.any() and (left := run.monitor.maxiter - len(shared.history)):
        if shared.history and not _is_worth_going_on(shared, goal):
            break
        if shared.history:
            problem.expect_many_products("normal_cg")
        shared.advance(goal, left)
    return shared


class _Path:
    """Solves for rising values in the reverse order, each from what its neighbour leaves."""

    def __init__(
        self, solver: LeastSquaresSolver, b: Vector, dtype: np.dtype[Any], damps: Vector
    ) -> None:
        self._solver, self._b, self._dtype, self._damps = solver, b, dtype, damps
        self._stop = solver.settled(solver.stopping, dtype)
        self._first = self._task(None)
        self._shared = _shared_iteration(self._first, np.ldexp(damps, -solver.exponent))

    def _task(self, x0: Vector | None) -> Task:
        dispatcher = self._solver.dispatcher(self._dtype)
        return self._solver.task(dispatcher, self._dtype, self._b, x0, self._stop)

    def results(self) -> list[Result]:
        results: list[Result] = []
        for at in reversed(range(len(self._damps))):
            shared = self._shared
            is_finished = shared is not None and not shared.moving[at]
            self._solver = self._solver.with_damp(
                float(self._damps[at]), 0 if is_finished else at + 1
            )
            if shared is not None and is_finished:
                task = self._from_shared(shared, at)
            else:
                task = self._task(results[-1].x if results else None)
            results.append(self._solver.complete(self._solver.dispatcher(self._dtype), task))
        return results[::-1]

    def _from_shared(self, shared: ShiftedCG, at: int) -> Task:
        task, steps = self._task(self._first.units.x_for_caller(shared.X[at])), shared.steps[at]
        monitor = task.run.monitor
        monitor.begin(1.0)
        monitor.take("shared cgls")
        monitor.skip(np.array([row[at] for row in shared.history[:steps]]))
        task.start()
        task.run.in_row_space = True
        self._solver.dispatcher(self._dtype).planner.note(
            f"Started from {steps} steps of one CGLS iteration that all the values share."
        )
        return task


def ridge_path(
    A: MatrixLike,
    b: MatrixLike,
    damps: MatrixLike,
    *,
    weights: MatrixLike = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    memory_limit: float | None = None,
    threads: int | None = None,
) -> list[Result]:
    """``lstsq(A, b, damp=damp)`` for each value of `damps`, in the order given.

    The values share one iteration for as long as that converges quickly. The rest share the normal
    equations, their ordering and their analysis. Each result passes the same check as `lstsq`'s,
    whose other arguments these are; `b` must be a vector.
    """
    stopping = Stopping().overridden(rtol, None, maxiter, None)
    options = Options(stopping, arguments.resources(threads, memory_limit))
    given = matrices.read("A", A, threads=options.resources.threads)
    b, _, dtype = right_sides(given, arguments.vector("b", b, given.shape[0], "rows of A"), None)
    values, places = np.unique(_read_damps(damps), return_inverse=True)
    weighting = read_weights(weights, given.shape[0])
    if not len(values):
        return []
    solver = LeastSquaresSolver(given, weighting, float(values[0]), options)
    solver.expected_factorizations = 0
    results = _Path(solver, b, dtype, values).results()
    for value, result in zip(values, results, strict=True):
        if not result.converged:
            warnings.warn(f"damp={value:g}: {result.message}", ConvergenceWarning, stacklevel=2)
    return [results[place] for place in places]
