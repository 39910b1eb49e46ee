"""A matrix of right-hand sides: batched where that pays, then finished and reported one by one."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ._dispatch.dispatcher import Dispatcher
from ._driver.batch import transposed
from ._driver.run import asks_to_stop
from ._ext.batch import WIDTHS
from ._input.arguments import Stopping
from ._progress import Progress
from ._result import Result, Status
from ._task import Task
from ._types import Array

if TYPE_CHECKING:
    from ._solver import Solver


def combined(columns: Sequence[Result]) -> Result:
    """The worst column speaks for all."""
    worst = max(range(len(columns)), key=lambda j: _badness(columns[j]))
    failed = sum(not column.converged for column in columns)
    if failed:
        summary = f"{failed} of {len(columns)} columns did not converge. Column {worst}"
    else:
        summary = f"All {len(columns)} columns converged. The least accurate"
    return replace(
        columns[worst],
        x=transposed(np.array([column.x for column in columns])),
        message=f"{summary}: {columns[worst].message}",
        method=columns[-1].method,
        preconditioner=columns[-1].preconditioner,
        plan=columns[-1].plan,
        iterations=max(column.iterations for column in columns),
        residual_norm=math.hypot(*[column.residual_norm for column in columns]),
        optimality=max(column.optimality for column in columns),
        columns=tuple(columns),
    )


def _badness(result: Result) -> tuple[bool, bool, float]:
    failed = result.status not in (Status.CONVERGED, Status.STOPPED)
    return failed, not result.converged, result.optimality


class Columns:
    def __init__(
        self,
        solver: "Solver",
        dispatcher: Dispatcher,
        dtype: np.dtype[Any],
        stop: Stopping,
        progress: Progress,
    ) -> None:
        self._solver, self._dispatcher, self._dtype = solver, dispatcher, dtype
        self._stop, self._progress, self._stopped = stop, progress, False

    def solve(self, B: Array, X0: Array | None) -> Result:
        problem, count = self._dispatcher.problem, B.shape[1]
        rows, cols = problem.height, problem.shape[1]
        if self._stop.callback is not None:
            self._shown = np.zeros((self._solver.A.shape[1], count), self._dtype)
            self._shown[:] = 0 if X0 is None else X0
        threads, memory = self._solver.resources
        widths = [w for w in WIDTHS if memory.fits(16.0 * w * (2 * rows + (8 + threads) * cols))]
        widest = max(widths, default=1)
        results: list[Result] = []
        for first in range(0, count, widest):
            group = slice(first, first + widest)
            sides = transposed(B[:, group])
            starts = None if X0 is None else transposed(X0[:, group])
            while (done := len(results) - first) < len(sides):
                # Asked anew each time, as a column on its own may have changed the route.
                batch = slice(done, done + self._batch_size(len(sides) - done))
                x0 = None if starts is None else starts[batch]
                results += self._solve_batch(len(results), sides[batch], x0)
        return combined(results)

    def _batch_size(self, columns: int) -> int:
        is_free = self._solver.bounds is None and not self._stopped
        return self._dispatcher.batch_size(columns) if is_free else 1

    def _solve_batch(self, first: int, sides: Array, starts: Array | None) -> list[Result]:
        tasks: dict[int, Task] = {}
        for j, b in enumerate(sides, first):
            stop = self._stop
            if stop.callback is not None:
                stop = stop._replace(callback=functools.partial(self._show_column, j))
            x0 = None if starts is None else starts[j - first]
            observer = self._progress.observer(j)
            tasks[j] = self._solver.task(self._dispatcher, self._dtype, b, x0, stop, observer)
        if len(tasks) > 1:
            self._advance_together(tasks)
        results = []
        for j in list(tasks):
            task = tasks.pop(j)
            task.run.monitor.stopped = self._stopped
            results.append(self._solver.complete(self._dispatcher, task))
        return results

    def _advance_together(self, tasks: dict[int, Task]) -> None:
        for task in tasks.values():
            task.start()
        open_tasks = {
            j: task
            for j, task in tasks.items()
            if not (task.is_trivial or task.run.converged or task.run.monitor.interruption())
        }

        def show(iterates: Callable[[], Array]) -> bool:
            for (j, task), x in zip(open_tasks.items(), iterates(), strict=True):
                self._shown[:, j] = task.run.monitor.present(x)
            return self._show()

        if len(open_tasks) > 1:
            runs = [task.run for task in open_tasks.values()]
            self._dispatcher.advance_together(runs, None if self._stop.callback is None else show)

    def _show_column(self, j: int, x: Array) -> bool:
        self._shown[:, j] = x
        return self._show()

    def _show(self) -> bool:
        assert self._stop.callback is not None
        self._stopped = asks_to_stop(self._stop.callback, self._shown.copy())
        return self._stopped
