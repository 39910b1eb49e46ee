"""Solves with the heavy rows scaled down, and makes up for that in their right-hand sides.

If they are multiplied by f and leave the residual s, adding (1 - f^2) s to their right-hand sides
gives them their full pull back. That is the method of multipliers, or deferred correction (Van
Loan, 1985). Each round gains about as many digits as the tempered rows outweigh the others by.
"""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from .._driver.krylov import Krylov, Watch, patience
from .._driver.run import Run
from .._ext.operators import Diagonal
from .._problems.base import Check, Problem, held
from .._problems.heavy_rows import BLUNT_FROM, NOISE_MARGIN
from .._problems.least_squares import LeastSquaresProblem
from .._problems.tempering import tempered_copy
from .._result import Status
from .._types import EPS, Vector
from .delegating import Delegating, DispatcherFor

_MARGIN = 0.1  # of the tolerance, which leaves room for the polish
_LEAST_SHARE = 1e-3
_SLOW = 0.1  # of the gradient, left by a round
_ROUGH_GAIN = 1e-3
_RAISE = 32.0  # what the factors are then multiplied by
_POLISHING_STEPS = 100
_LARGEST_POLISH = 1e-6  # of x


def polishing_weights(problem: LeastSquaresProblem, tempered: Problem) -> Vector:
    """Jacobi sees little but the heavy rows. It is held back in the other columns, whose errors
    could grow unseen."""
    is_swamped = problem.squared_scale > 2 * tempered.squared_scale
    return problem.weights.entries * np.where(is_swamped, 1.0, 1e-3)


def has_strayed(tempered: Problem, x: Vector, polished: Vector, rtol: float) -> bool:
    size, moved = (tempered.norm(v, tempered.squared_scale) for v in (x, polished - x))
    return not moved <= max(_LARGEST_POLISH, 100 * rtol) * size


class _Polish(Krylov):
    def _noise(self, check: Check) -> float:
        """Any further, and it would spoil the light rows to fit the heavy ones' rounding."""
        return EPS * check.size


class Tempered(Delegating):
    def __init__(
        self,
        problem: LeastSquaresProblem,
        dispatcher_for: DispatcherFor,
        note: Callable[[str], None],
    ) -> None:
        heavy = problem.heavy_rows
        assert heavy is not None and problem.tempered is not None
        super().__init__(dispatcher_for(problem.tempered), note)
        self._problem, self._dispatcher_for = problem, dispatcher_for
        self._heavy, self._factors, self._least_factor = heavy, heavy.factors, heavy.least_factor
        # A run that comes back resumes with them.
        self._multipliers: WeakKeyDictionary[Run, Vector] = WeakKeyDictionary()
        count = heavy.tempered_count
        self.description = f"to temper {count:,} heavy row{'s' * (count > 1)}"
        self.has_met_its_own_check = False

    @property
    def sees_light_rows(self) -> bool:
        """Factors that were raised far enough blunt its own check too."""
        raised = self._least_factor / self._heavy.least_factor
        return self.has_met_its_own_check and raised**2 * self._heavy.tempered_to < BLUNT_FROM

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        self.has_met_its_own_check, x = False, run.best.x if run.best.size else None
        if self._problem.matrix is None:  # no route is chosen by how long the first round will be
            x = self._rough_rounds(run, x)
        status, inner = self._rounds(run, x)
        while status is None and self._raise_factors():
            status, inner = self._rounds(run, inner.best.x)
        self.report()
        run.start_from(inner.best.x)
        run.monitor.correct_last(run.best.optimality)
        run.overflowed |= inner.overflowed
        if status is Status.CONVERGED:
            status = self._polish(run, inner)
        run.caveat = inner.caveat
        return status or Status.STALLED

    def _rough_rounds(self, run: Run, x: Vector | None) -> Vector | None:
        """Each gains only the digits that the next multipliers will leave standing."""
        last = math.inf
        while True:
            inner = self._inner_run(run, x)
            start, inner.rtol = inner.best, max(inner.rtol, _ROUGH_GAIN * inner.best.optimality)
            if inner.rtol == run.rtol or not inner.b_norm or start.gradient_norm >= _SLOW * last:
                return x
            inner.aim, last = inner.rtol, start.gradient_norm
            if self.inner.solve(inner) is not Status.CONVERGED:
                return inner.best.x
            self._update_multipliers(run, inner)
            x = inner.best.x

    def _update_multipliers(self, run: Run, inner: Run) -> None:
        self._multipliers[run] = self._heavy.pull(self._factors, held(inner.resume().residual))

    def _rounds(self, run: Run, x: Vector | None) -> tuple[Status | None, Run]:
        """Until new multipliers leave x as it is. None if they converge too slowly."""
        gradients, caveat = [math.inf], ""
        while True:
            inner = self._inner_run(run, x)
            inner.caveat, start, is_first = caveat, inner.best, len(gradients) == 1
            if not is_first and inner.meets(start, inner.aim):
                return Status.CONVERGED, inner
            if start.gradient_norm >= _SLOW * gradients[-1]:
                is_done = inner.converged or inner.problem.at_rounding_level(
                    start, inner.b_norm, trusted=False
                )
                return Status.CONVERGED if is_done else None, inner
            gradients.append(math.inf if is_first else start.gradient_norm)
            if inner.b_norm and (status := self.inner.solve(inner)) is not Status.CONVERGED:
                return status, inner
            self._update_multipliers(run, inner)
            x, caveat = inner.best.x, inner.caveat

    def _inner_run(self, run: Run, x: Vector | None) -> Run:
        b = self._heavy.tempered_side(run.b, self._factors, self._multipliers.get(run, 0.0))
        inner = Run(self.inner.problem, b, run.rtol, run.monitor)
        inner.aim, inner.keeps_iterate = _MARGIN * run.aim, run.keeps_iterate
        inner.start_from(x)
        if 0 < inner.best.residual_norm <= run.rtol * inner.b_norm:  # those rows may still fill b
            light = self._heavy.norm_of_the_rest(inner.problem, b)
            inner.aim *= max(light / inner.b_norm, _LEAST_SHARE)
        return inner

    def _raise_factors(self) -> bool:
        """For heavy rows that nearly depend on each other. False if no tempering was left."""
        factors = np.minimum(_RAISE * self._factors, 1.0)
        if self._least_factor >= 1 or (problem := tempered_copy(self._problem, factors)) is None:
            return False
        self.report()
        self.inner.hand_on(problem)
        self._factors, self.inner = factors, self._dispatcher_for(problem)
        self._least_factor = min(_RAISE * self._least_factor, 1.0)
        return True

    def _polish(self, run: Run, inner: Run) -> Status | None:
        """The check magnifies what the heavy rows still miss by."""
        problem, start = self._problem, run.best
        M = Diagonal(polishing_weights(problem, inner.problem), problem.threads)
        status = _Polish(run, "normal_cg", M, patience(_POLISHING_STEPS)).solve()
        # Their rounding may swamp ||r||, by which the best iterate is chosen.
        if not run.converged and run.current.gradient_norm < run.best.gradient_norm:
            run.best = run.current
        if has_strayed(inner.problem, start.x, run.best.x, run.rtol):
            return Status.STALLED
        self.has_met_its_own_check = True
        if not run.converged and problem.is_noise(run.best, run.b_norm, NOISE_MARGIN):
            return run.accept_at_rounding_level(run.best)  # x is not blown up
        return status
