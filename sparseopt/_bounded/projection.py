"""Gradient projection with bursts of CG on the free variables (Moré and Toraldo, 1991)."""

import numpy as np

from .._ext.cg import CG
from .._ext.iteration import Stop
from .._ext.operators import Diagonal
from .model import BoxModel

_SHORTEST_BURST, _LONGEST_BURST = 4, 256


class GradientProjection:
    def __init__(self, model: BoxModel) -> None:
        self._model, self._burst = model, 2 * _SHORTEST_BURST

    def release(self) -> float:
        """One projected gradient step, which frees or catches many variables at once."""
        model = self._model
        direction = model.g * model.weights * model.movable()
        slope = model.dot(model.g, direction)
        curvature = model.dot(direction, model.hessian.multiply(direction))
        if not slope > 0:
            return 0.0
        # Along a flat direction the exact step is infinite; a long one reaches the bounds.
        return model.search(direction, slope / max(curvature, 1e-8 * slope))[1]

    def burst(self) -> tuple[int, bool]:
        """CG on the interior variables. Returns its steps, and whether it met no bound."""
        model, monitor = self._model, self._model.run.monitor
        free = model.interior()
        # Zeros in the preconditioner keep the other variables where they are.
        cg = CG(
            model.hessian, Diagonal(model.weights * free, model.run.problem.threads), model.g.copy()
        )
        first_rho, steps = cg.rho, 0
        limit = min(self._burst, monitor.steps_left - 1)
        while steps < limit and cg.stop == Stop.RUNNING and cg.rho > 1e-6 * first_rho:
            steps += len(cg.run(1))
        length = model.search(cg.x)[0] if steps else 0.0
        grow = length == 1
        self._burst = int(
            np.clip(self._burst * (1.3 if grow else 0.6) + grow, _SHORTEST_BURST, _LONGEST_BURST)
        )
        return steps, model.is_on(free)
