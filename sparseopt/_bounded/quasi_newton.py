"""Drives projected L-BFGS, which does the work for as long as the active set keeps changing."""

import numpy as np

from .._ext.iteration import Stop
from .._ext.operators import Diagonal
from .._ext.projected_lbfgs import ProjectedLBFGS
from .._types import Vector
from .model import CANCELLATION, BoxModel

_FIRST_STRETCH = 8
_WORK_PER_SLICE = 4e7  # nonzeros read between returns to Python, where Ctrl-C is noticed


class QuasiNewton:
    def __init__(self, model: BoxModel) -> None:
        self._model, problem = model, model.run.problem
        weights = Diagonal(model.weights, problem.threads)
        self._iteration = ProjectedLBFGS(model.hessian, weights, *model.box, model.least_squares)
        self._slice = int(_WORK_PER_SLICE / (problem.nonzeros + 10 * len(model.x) + 1)) + 1
        if model.run.monitor.callback is not None:
            self._slice = 1

    def _x(self) -> Vector:
        return self._model.box.clip(self._iteration.iterate())

    def advance(self) -> tuple[int, bool]:
        """A stretch of steps. Returns their number, and whether more of them would be of use."""
        model, iteration, run = self._model, self._iteration, self._model.run
        iteration.resume(model.x, model.g, model.residual_norm)
        iteration.rtol = 0.95 * run.rtol if model.least_squares else 0.0
        iteration.residual_goal = max(
            0.95 * run.rtol * run.b_norm, 0.9 * CANCELLATION * model.check.residual_norm
        )
        first = iteration.steps
        last = first + min(max(_FIRST_STRETCH, first // 2), run.monitor.steps_left)
        while iteration.steps < last and iteration.stop == Stop.RUNNING and not run.monitor.stopped:
            residual, gradient = iteration.run(min(self._slice, last - iteration.steps)).T
            slope = gradient / np.maximum(residual, 1e-150)
            run.monitor.record(np.fmin(slope, residual / (run.b_norm or 1.0)), self._x)
        model.x, model.g = self._x(), iteration.g.copy()
        if model.least_squares:
            model.residual_norm = iteration.residual
        return iteration.steps - first, iteration.stop == Stop.RUNNING
