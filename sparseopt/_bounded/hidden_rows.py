"""The same as `_driver.hidden_rows`, for a quadratic on a box."""

import numpy as np

from .._dispatch.dispatcher import Dispatcher
from .._driver.hidden_rows import HiddenRows
from .._driver.run import Run
from .._input.bounds import Bounds
from .._result import Status
from .._types import Vector
from .model import BoxModel
from .solver import solve_within

_FIRM = 1e3  # times the projected gradient, from which a force keeps its variable at the bound


class HiddenRowsWithin(HiddenRows):
    def __init__(self, run: Run, whole: Dispatcher, box: Bounds, rtol: float, atol: float) -> None:
        super().__init__(
            run, lambda inner: solve_within(whole, inner, self._room, None), rtol, atol
        )
        self._box = self._room = box

    def _residual(self) -> Vector:
        x, r, box = self._run.best.x, super()._residual(), self._box
        self._forces = np.where(np.where(r > 0, x >= box.hi, x <= box.lo), r, 0.0)
        return r - self._forces

    def _solve_for_step(self, r: Vector, rtol: float) -> tuple[Status, Run]:
        x, size = self._run.best.x, self._problem.norm(r)
        is_held = np.abs(self._forces) > _FIRM * size
        self._room = Bounds(*(np.where(is_held, 0.0, side - x) for side in self._box))
        r = r + np.where(is_held, 0.0, self._forces)
        return super()._solve_for_step(r, rtol * size / self._problem.norm(r))

    def _take_step(self, step: Vector) -> None:
        run, (lo, hi) = self._run, self._box
        x = run.best.x
        x = np.where(step == lo - x, lo, np.where(step == hi - x, hi, x + step))
        run.at_rounding_level = False
        BoxModel(run, self._box, x)  # which measures x, and makes it the answer
