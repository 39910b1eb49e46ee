"""Bounds beside heavy rows, such as a sum that a weight holds at 1, by the method of multipliers.

It is that of `_dispatch.tempered`. Projected steps cannot set rows apart, so the rows are brought
much further down, which takes more rounds. Each starts where the last ended.
"""

import math

import numpy as np

from .._dispatch.dispatcher import Dispatcher
from .._dispatch.tempered import has_strayed, polishing_weights
from .._driver.run import Run
from .._ext.cg import NormalCG
from .._ext.operators import Diagonal
from .._input.bounds import Bounds
from .._messages import HIDDEN_BY_HEAVY_ROWS
from .._problems.base import Problem, held
from .._problems.heavy_rows import BLUNT_FROM, NOISE_MARGIN, tempering_factors
from .._problems.least_squares import LeastSquaresProblem
from .._problems.tempering import has_room_to_temper, tempered_copy
from .._result import Status
from .._types import EPS, Vector
from .model import BoxModel
from .solver import Search, WholeOfBounded, interior_point_costs_under, solve_within

_TEMPERED_FROM, _TEMPERED_TO = 1e4, 30.0  # sizes, as for `tempering_factors`
_MARGIN = 0.1  # of the tolerance, which leaves room for the polish
_SLOW = 0.3  # of the projected gradient, left by a round
_RAISE = 2.0  # what the factors are then multiplied by
_POLISHING_STEPS = 100
_STEPS_OF_ROUNDS = 1000  # about; an interior point that costs less does not mind the weights


class _Rounds:
    def __init__(self, whole: Dispatcher, run: Run, box: Bounds, factors: Vector) -> None:
        assert isinstance(run.problem, LeastSquaresProblem) and run.problem.heavy_rows
        self._whole, self._run, self._box = whole, run, box
        self._problem, self._heavy = run.problem, run.problem.heavy_rows
        self._factors, self._multipliers = factors, np.zeros(len(factors))
        self._settled_on: Problem | None = None
        self._size, self.spent = _TEMPERED_TO, 0.0

    def solve(self, x: Vector | None) -> Vector | None:
        """Raises the factors until the rounds are quick. Returns where they ended."""
        count, is_slow = np.count_nonzero(self._factors < 1), True
        self._whole.planner.note(f"Tempered {count:,} heavy row{'s' * int(count > 1)}.")
        while is_slow and self._factors.min() < 1:
            if (problem := tempered_copy(self._problem, self._factors)) is None:
                break
            inner = WholeOfBounded(problem, self._whole.method, self._whole.preconditioner)
            x, is_slow = self._rounds(inner, x)
            self._whole.route = inner.route
            for line in inner.plan.steps[1:]:
                self._whole.planner.note(line)
            if is_slow:
                self._factors = np.minimum(_RAISE * self._factors, 1.0)
                self._size *= _RAISE**2
        return x

    def _rounds(self, whole: Dispatcher, x: Vector | None) -> tuple[Vector, bool]:
        """Until new multipliers leave x as it is. Flagged if they converge too slowly."""
        run, f, gradients = self._run, self._factors, [math.inf]
        while True:
            b = self._heavy.tempered_side(run.b, f, self._multipliers)
            inner = Run(whole.problem, b, _MARGIN * run.rtol, run.monitor)
            model, is_first = BoxModel(inner, self._box, x), len(gradients) == 1
            x, start = model.x, inner.best
            is_slow = start.gradient_norm >= _SLOW * gradients[-1]
            is_met = start.optimality <= (run.rtol if is_slow else inner.rtol)
            if not is_first and (is_met or model.is_at_rounding_level()):
                self._settled_on = whole.problem
                return x, False
            if is_slow:
                return x, True
            gradients.append(math.inf if is_first else start.gradient_norm)
            # The next multipliers magnify what this round leaves undone by the rows' size.
            goal = min(start.optimality, 1.0) / self._size
            inner.rtol = inner.aim = max(goal, _MARGIN * inner.rtol)
            search = Search(whole, inner, self._box, x, self.spent)
            status, self.spent = search.solve(), search.spent
            if status is not Status.CONVERGED:
                return inner.best.x, False
            x, self._multipliers = inner.best.x, self._heavy.pull(f, held(inner.resume().residual))

    def finish(self, x: Vector | None) -> bool:
        """Whether x is the answer, once the free variables have removed what the heavy rows still
        miss by, which the run's own check magnifies."""
        run, problem = self._run, self._problem
        if x is None or self._settled_on is None:
            return False
        model = BoxModel(run, self._box, None)
        model.x = x
        check = model.verify()
        held_back = polishing_weights(problem, self._settled_on)
        M, D = (Diagonal(w * model.interior(), problem.threads) for w in (held_back, model.weights))
        steps = NormalCG(model.hessian, M, check.residual_norm, model.g.copy(), D)
        steps.gradient_goal = max(EPS * check.size, _MARGIN * run.rtol * check.residual_norm)
        if steps.gradient > steps.gradient_goal:
            steps.run(_POLISHING_STEPS)
            model.x = model.x + steps.iterate()
            model.verify()
        if not self.vouches_for(x, model.x):
            return False
        run.at_rounding_level = not run.converged and (
            model.is_accurate() or problem.is_noise(run.best, run.b_norm, NOISE_MARGIN)
        )
        return run.converged

    def vouches_for(self, x: Vector | None, answer: Vector) -> bool:
        """Whether the rounds settled at x, still saw the light rows, and `answer` is close by."""
        if x is None or self._settled_on is None or self._size >= BLUNT_FROM:
            return False
        return not has_strayed(self._settled_on, x, answer, self._run.rtol)


def solve_with_heavy_rows(whole: Dispatcher, run: Run, box: Bounds, x0: Vector | None) -> Status:
    problem = run.problem
    assert isinstance(problem, LeastSquaresProblem)
    if (heavy := problem.heavy_rows) is None or not run.b_norm:
        return solve_within(whole, run, box, x0)
    hides = heavy.is_stiff or heavy.hide_the_rest_of(problem, run.b, run.b_norm)
    rounds = None
    if (hides or heavy.has_ties) and has_room_to_temper(problem) and run.monitor.maxiter:
        factors = tempering_factors(heavy.sizes, _TEMPERED_TO, _TEMPERED_FROM)
        if factors.min() < 1 and (hides or not interior_point_costs_under(whole, _STEPS_OF_ROUNDS)):
            rounds = _Rounds(whole, run, box, factors)
            if rounds.finish(x0 := rounds.solve(x0)):
                return Status.CONVERGED
    status = Search(whole, run, box, x0, rounds.spent if rounds else 0.0).solve()
    if hides and not (rounds and rounds.vouches_for(x0, run.best.x)):
        run.caveat = HIDDEN_BY_HEAVY_ROWS
    return status
