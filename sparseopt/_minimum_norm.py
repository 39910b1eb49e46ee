"""From any minimiser to the one of least norm.

That one is the projection of any other onto the range of A', which is itself a least-squares
problem: min ||A'y - x||. The projection is then polished as a solution of the original problem.
If polishing hardly moves it, it is both a minimiser and in the range of A'. Otherwise the move
is projected in turn. Where a tall A has a small null space, a basis of that projects faster.
"""

import numpy as np
from scipy.linalg import norm

from ._blas import blas_threads
from ._dispatch.least_squares import LeastSquaresDispatcher
from ._driver.run import Run
from ._messages import FAINT_ROWS
from ._null_space import NullSpaceSearch
from ._problems import transposes
from ._problems.base import largest_magnitude
from ._problems.faint_rows import unmet
from ._result import Status
from ._types import EPS, Array, Vector

_MOST_ROUNDS = 6
_NEGLIGIBLE_DRIFT = 1e-8  # of x
_LARGEST_STRAY = 1e-7  # of a projection, from the range of A'
_AIM_COVERS_SPREAD = 1e8  # of the columns; beyond it, the projection must temper the large ones
_NULL_BELOW = 1e-12  # singular values, and so rows


class MinimumNorm:
    def __init__(self, main: LeastSquaresDispatcher) -> None:
        self._main, self._problem = main, main.problem
        self._projector: LeastSquaresDispatcher | None = None
        self._unseen_rows: Array = transposes.NO_ROWS  # which the projector leaves out
        self._null_basis: Array | None = None
        self._has_searched = False

    def enforce(self, run: Run) -> Status:
        """Takes a converged run. Any status but CONVERGED leaves a minimiser of larger norm."""
        problem, even = self._problem, self._main.even.problem
        damp = even.damp and even.relative_damp
        # Damping gives full rank to any matrix, but a slight one does not hold x in place.
        is_held = damp > 1e-2 or (self._main.route.full_rank and (not damp or even.has_firm_damp))
        if run.in_row_space or is_held or not run.best.size:
            return Status.CONVERGED
        to_caller = np.ldexp(1.0, np.minimum(np.max(problem.exponents) - problem.exponents, 900))
        # With columns of one size, the projection is no harder than the first solve was.
        is_tall = not (problem.is_wide or problem.single)
        is_uneven = is_tall and problem.spread > 10
        may_search = is_tall and not (problem.damp or self._has_searched)
        if may_search and (is_uneven or self._main.even.problem.gauges):
            self._search(run, to_caller)
        if run.monitor.stopped:
            return Status.STOPPED
        if is_uneven and self._is_unique(run):
            return Status.CONVERGED
        self._main.planner.note("Projected x onto the range of A', for the minimum norm.")
        minimiser = run.best, run.at_rounding_level
        if self._null_basis is not None:
            if (status := self._project_and_polish(run, to_caller)) is not Status.STALLED:
                return status
            self._null_basis, (run.best, run.at_rounding_level) = None, minimiser
        faint, lengths = self._main.even.problem.faint_rows
        # What the solve cannot see, the projection must not keep: x is arbitrary along it.
        unseen = faint[lengths < max(_NULL_BELOW, problem.null_level)]
        self._leave_out(unmet(problem, unseen, run.best.x, run.b))
        least_aim = min(_NULL_BELOW, _NEGLIGIBLE_DRIFT / self._main.even.problem.spread)
        status = self._project_and_polish(run, to_caller, least_aim)
        held_back = len(self._unseen_rows) or self._aim(run) < least_aim
        if status is Status.STALLED and held_back:  # the polishing sees more than that
            run.best, run.at_rounding_level = minimiser
            self._leave_out(transposes.NO_ROWS)
            status = self._project_and_polish(run, to_caller)
        if len(unmet(problem, np.setdiff1d(faint, unseen), run.best.x, run.b)):
            run.caveat = run.caveat or FAINT_ROWS
        return status

    def _leave_out(self, rows: Array) -> None:
        if not np.array_equal(rows, self._unseen_rows):
            self._unseen_rows, self._projector = rows, None

    def _project_and_polish(self, run: Run, to_caller: Vector, least_aim: float = 0.0) -> Status:
        problem = self._problem
        tolerance = 1e-3 if problem.single else max(1e-7, 100 * run.rtol)
        in_range = np.zeros(problem.shape[1])
        for _ in range(_MOST_ROUNDS):
            minimiser, rounded = run.best, run.at_rounding_level
            projection = self._project(run, minimiser.x * to_caller - in_range, least_aim)
            if projection is not None:
                in_range += projection
                run.start_from(in_range / to_caller)
                if not run.converged:
                    run.keeps_iterate = True
                    self._main.solve(run)
            if projection is None or not run.converged:
                run.best, run.at_rounding_level = minimiser, rounded
                break
            if norm(run.best.x * to_caller - in_range) <= tolerance * norm(in_range):
                return Status.CONVERGED
        return run.monitor.interruption() or Status.STALLED

    def _search(self, run: Run, to_caller: Vector) -> None:
        """A null space that is found serves every later right-hand side too."""
        search, run.monitor.standing = NullSpaceSearch(self._main.even, run.monitor), run.best
        self._null_basis = search.basis(to_caller)
        run.monitor.standing, self._has_searched = None, not search.was_cut_short

    def _is_unique(self, run: Run) -> bool:
        """A preconditioner may have left values in x for empty columns, which must then go."""
        if self._problem.damp:
            route = self._main.route
            drifts = route.repeatable_drift(run) > _NEGLIGIBLE_DRIFT * run.best.size
            return route.full_rank is not False and not drifts and self._returns_to_x(run)
        x, has_none = run.best.x, self._null_basis is not None and not self._null_basis.size
        return has_none and np.array_equal(x, self._problem.without_idle_entries(x))

    def _returns_to_x(self, run: Run) -> bool:
        """Whether a solve from a random start does. Unlike the projection, it is as easy as the
        first solve was, whatever the units of the columns."""
        problem, x = self._problem, run.best.x
        length = run.best.size / np.sqrt(len(x))
        noise = problem.random_vector(np.random.default_rng(0))
        again = Run(problem, run.b, min(run.rtol, 1e-10), run.monitor)
        again.aim = min(run.aim, again.rtol)
        again.keeps_iterate, run.monitor.standing = True, run.best
        again.start_from(x + length * noise)
        self._main.solve(again)
        run.monitor.standing = None
        return problem.norm(again.best.x - x, problem.squared_scale) <= 1e-5 * length

    def _aim(self, run: Run) -> float:
        if self._problem.single:  # any further, it would resolve directions that count as null
            return self._problem.null_level
        # An error in the projection is as large as its optimality times the spread of the columns.
        return max(run.aim / self._main.even.problem.spread, 1e-15)

    def _project(self, run: Run, x: Vector, least_aim: float) -> Vector | None:
        if (basis := self._null_basis) is not None:
            with blas_threads(1, 4 * basis.size):
                return self._problem.without_idle_entries(x - basis @ (x @ basis))
        if self._main.route.projection is not None:
            return self._main.route.projection(x)
        if self._projector is None:
            method = "auto" if self._main.method == "cholesky" else self._main.method
            transposed = transposes.transposed(self._main.even.problem, self._unseen_rows)
            transposed.expects_misfit = True
            if not self._problem.is_wide and self._main.even.problem.spread < _AIM_COVERS_SPREAD:
                transposed.heavy_rows = None
            self._projector = LeastSquaresDispatcher(transposed, method, "auto", min_norm=False)
        transposed, size = self._projector.problem, largest_magnitude(x)
        aim = max(self._aim(run), least_aim)
        # The polishing judges the outcome, so falling a little short calls for no other route.
        inner = Run(transposed, x / size, 1e4 * aim, run.monitor)
        inner.aim = aim
        run.monitor.standing = run.best
        inner.start_from(None)
        status = self._projector.solve(inner)
        run.monitor.standing = None
        if status in (Status.STOPPED, Status.MAX_ITERATIONS):
            return None
        # A y that grows without settling is fitting a singular value at the level of rounding.
        if status is Status.STALLED and EPS * inner.best.size > _LARGEST_STRAY * inner.b_norm:
            return None
        return transposed.operator.multiply(inner.best.x) * size
