"""Puts the tools in order: projection, solves on a face, the active set, the interior point."""

import math

import numpy as np

from .._dispatch import costs
from .._dispatch.definite import RepeatedCholesky
from .._dispatch.dispatcher import Dispatcher, Preconditioner
from .._dispatch.least_squares import LeastSquaresDispatcher
from .._driver.run import Run
from .._input.bounds import Bounds
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._routes.base import Route
from .._routes.iterative import Iterative
from .._types import Vector
from .active_set import ActiveSet, likely_work
from .face import FaceSolver
from .interior_point import InteriorPoint
from .model import BoxModel
from .projection import GradientProjection
from .quasi_newton import QuasiNewton

# An interior-point run takes about this many factorizations.
_FACTORIZATIONS = 25
# It falls short if the solution is far larger than its start; the next starts further out.
_MOST_INTERIOR_RUNS = 4
# The active set takes turns with a projection that is slow, once its likely work is within the
# first of these times the projection's. It then gets the second.
_ACTIVE_SET_WITHIN, _ACTIVE_SET_SHARE = 40.0, 3.0
# The steps, and the optimality after them; its digits should grow as the root of the steps.
_SLOW_AFTER, _SLOW_ABOVE = 16, 1e-4
_ROUND_OVERHEAD = 1.5e5
_VECTOR_WORK_PER_ROUND = 25.0  # for each unknown


class WholeOfBounded(LeastSquaresDispatcher):
    """Holds the caller's choices and the plan. Only its faces are solved, so it builds no route."""

    def __init__(
        self, problem: LeastSquaresProblem, method: str, preconditioner: Preconditioner
    ) -> None:
        super().__init__(problem, method, preconditioner, min_norm=False)

    def _first_route(self, preconditioner: Preconditioner) -> Route:
        return Iterative("normal_cg", self.problem.jacobi, "jacobi")


def _repeated_cholesky(whole: Dispatcher) -> RepeatedCholesky | None:
    may_factor = whole.method in ("cholesky", "qr") or (
        whole.method == "auto" and whole.preconditioner == "auto"
    )
    return RepeatedCholesky(whole.problem) if whole.planner.survey and may_factor else None


def interior_point_costs_under(whole: Dispatcher, steps: int) -> bool:
    cholesky, survey = _repeated_cholesky(whole), whole.planner.survey
    if cholesky is None or survey is None:
        return False
    work = steps * (costs.step_work(survey.estimates) + _ROUND_OVERHEAD / 10)
    return cholesky.prepare(work / _FACTORIZATIONS)


class Search:
    """`spent` is the work of projection so far, on this problem and on others like it."""

    def __init__(
        self, whole: Dispatcher, run: Run, box: Bounds, x0: Vector | None, spent: float = 0.0
    ) -> None:
        self._whole, self._run, self._planner = whole, run, whole.planner
        self._model = BoxModel(run, box, x0)
        self._projection = GradientProjection(self._model)
        self._quasi_newton = QuasiNewton(self._model)
        self._faces = FaceSolver(whole, self._model)
        survey = self._planner.survey
        self._cholesky = _repeated_cholesky(whole)
        self._active_set: ActiveSet | None = None
        self._start, self._steps = self._model.x, 0
        self._step_work = costs.step_work(survey.estimates) if survey else 0.0
        self.spent, self._next_look = spent, 0.0
        self._interior_runs = self._settled_rounds = 0
        run.monitor.begin(run.best.optimality)

    def _record(self, steps: int) -> None:
        """A burst of CG shows the callback only where it ends, as its iterates are not feasible."""
        monitor, optimality = self._run.monitor, self._model.estimate()
        monitor.skip(np.full(steps, monitor.history[-1][-1]))
        monitor.record(np.array([optimality]), self._model.x.copy)

    def _ending(self) -> Status | None:
        """After `verify`."""
        return Status.CONVERGED if self._model.is_accurate() else self._run.monitor.interruption()

    def solve(self) -> Status:
        self._planner.note("Chose projected L-BFGS, to find the variables at their bounds.")
        status = self._ending()
        while status is None:
            is_changing = False
            if not (self._settled_rounds or self._interior_runs):
                self._run.monitor.take("projection")
                steps, is_changing = self._quasi_newton.advance()
                self._charge(steps)
                status = self._review()
            if status is None and not is_changing:
                status = self._project()
            if status is None and self._active_set_is_due():
                status = self._by_active_set()
            if status is Status.STALLED or (status is None and self._interior_point_is_due()):
                status = self._by_interior_point() or status
        return status

    def _charge(self, steps: int) -> None:
        if steps >= 8:
            self._run.problem.operator.expect_many_products()
        vectors = _VECTOR_WORK_PER_ROUND * len(self._model.x)
        self.spent += _ROUND_OVERHEAD + vectors + steps * self._step_work
        self._steps += steps

    def _review(self) -> Status | None:
        if not (self._model.needs_verifying() or self._run.monitor.interruption()):
            return None
        self._model.verify()
        return self._ending()

    def _project(self) -> Status | None:
        """A gradient step and a burst of CG. After two that keep the face, it is solved on."""
        model = self._model
        before = model.interior()
        fall = self._projection.release()
        steps, kept_clear = self._projection.burst()
        self._record(steps)
        self._charge(steps + 5)
        is_settled = not fall or (kept_clear and model.is_on(before))
        # Bursts cannot finish what needed an interior point.
        self._settled_rounds = self._settled_rounds + 1 if is_settled or self._interior_runs else 0
        if self._settled_rounds < 2:
            return self._review()
        self._settled_rounds = 0
        model.verify()
        return self._ending() or self._solve_faces(3)

    def _solve_faces(self, most: int) -> Status | None:
        """Active-set steps from a verified x. None if `most` of them left work to do."""
        model, run = self._model, self._run
        for _ in range(most):
            before, face, was_rounded = run.best, model.interior(), model.is_at_rounding_level()
            direction, is_ray = self._faces.step()
            self.spent += _ROUND_OVERHEAD * 4 + 100 * self._step_work
            if is_ray and not self._follow_ray(direction):
                return Status.UNBOUNDED
            length = 0.0 if is_ray else model.search(direction)[0]
            on_same_face = model.is_on(face)
            model.verify()
            if self._faces.dispatcher is not None:
                self._whole.route = route = self._faces.dispatcher.route
                self._planner.note(f"Solved on the free variables by {route.description}.")
            if status := self._ending():
                return status
            if not on_same_face and length < 1:
                continue  # more variables were caught: settle those before freeing any
            if (
                was_rounded
                and model.is_at_rounding_level()
                and run.best.optimality > 0.1 * before.optimality
            ):
                return run.accept_at_rounding_level(run.best)
            self._projection.release()
            self._record(0)
            model.verify()
            if status := self._ending():
                return status
            if model.is_on(face) and run.best.optimality > 0.5 * before.optimality:
                return (
                    run.accept_at_rounding_level(run.best)
                    if model.is_at_rounding_level()
                    else Status.STALLED
                )
        return None

    def _follow_ray(self, ray: Vector) -> bool:
        """Go along a null direction to the first bound. False, with the certificate, if none."""
        model = self._model
        significant = np.where(np.abs(ray) > 1e-7 * np.abs(ray).max(), ray, 0.0)
        points = model.breakpoints(significant)
        if points.min() == math.inf:
            blocked = np.isfinite(model.breakpoints(ray))
            self._run.certificate = np.where(blocked, 0.0, ray)
            return False
        caught = int(points.argmin())
        x = model.box.clip(model.x + points[caught] * ray)
        x[caught] = (model.box.hi if ray[caught] > 0 else model.box.lo)[caught]
        model.x = x
        return True

    def _active_set_is_due(self) -> bool:
        if self._active_set is not None:
            return not self._active_set.has_ended
        problem = self._run.problem
        return (
            isinstance(problem, LeastSquaresProblem)
            and self._cholesky is not None
            and self._steps >= _SLOW_AFTER
            and self._model.estimate() > _SLOW_ABOVE ** math.sqrt(self._steps / _SLOW_AFTER)
            and likely_work(problem) < _ACTIVE_SET_WITHIN * self.spent
        )

    def _by_active_set(self) -> Status | None:
        model, monitor = self._model, self._run.monitor
        search = self._active_set = self._active_set or ActiveSet(model, self._start)
        monitor.take("active set")
        self._planner.note("Freed one variable at a time, by turns with that: it was slow.")
        steps = search.advance(_ACTIVE_SET_SHARE * self.spent, monitor.steps_left - 1)
        if is_taken := search.has_arrived and model.is_no_worse(search.x):
            model.x = search.x
        self._record(steps)
        if not is_taken:
            return self._review()
        model.verify()
        return self._ending() or self._solve_faces(4)

    def _interior_point_is_due(self) -> bool:
        """When projection has spent a third of what the interior point would."""
        if self._cholesky is None or self.spent < self._next_look:
            return False
        self._next_look = 1.5 * self.spent
        return self._cholesky.prepare(3 * self.spent / _FACTORIZATIONS)

    def _by_interior_point(self) -> Status | None:
        cholesky = self._cholesky
        model, monitor = self._model, self._run.monitor
        if cholesky is None or self._interior_runs == _MOST_INTERIOR_RUNS or not cholesky.prepare():
            return None
        self._interior_runs += 1
        monitor.take("interior point")
        reason = "the active set was slow to settle"
        self._planner.note(f"Chose an interior-point method on {cholesky.description}: {reason}.")
        model.verify()
        status = None
        for guess in InteriorPoint(model, cholesky).guesses():
            # The guess is taken if it is as good to rounding, since its face is likelier right.
            if guess is not None and model.is_no_worse(guess):
                model.x = guess
            self._record(0)
            if guess is not None or monitor.interruption():
                model.verify()
                status = self._ending() or self._solve_faces(4)
                if status not in (None, Status.STALLED):
                    break
        self._next_look = 3 * self.spent
        return status


def solve_within(whole: Dispatcher, run: Run, box: Bounds, x0: Vector | None) -> Status:
    return Search(whole, run, box, x0).solve()
