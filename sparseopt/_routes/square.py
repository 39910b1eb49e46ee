"""A factor of a square matrix: refined against A and, if that stalls, used as a preconditioner."""

from dataclasses import replace

from .._direct.cholesky import Cholesky
from .._direct.lu import LU
from .._driver.hidden_rows import BLOWN_UP
from .._driver.krylov import Krylov, Watch, patience
from .._driver.refine import refine
from .._driver.run import Run
from .._messages import HELD_BY_ROUNDING
from .._problems.base import Check, held
from .._problems.curvature import NotPositiveDefinite
from .._result import Status
from .._types import Vector, VectorMap
from .base import Refined, as_operator

# Shifts of the unit diagonal, tried in turn, so that a semidefinite matrix has a factor too.
_SHIFTS = (0.0, 1e-14, 1e-12, 1e-10)
# A smaller shift would magnify the rounding of a float32 b along a null direction.
_SINGLE_SHIFTS = (1e-8, 1e-6)
_HUGE_FROM = 1e5  # times b, for the scaled x
_NOISE_SAMPLES = 2


class Factored(Refined):
    def __init__(self, method: str, backend: str, solve: VectorMap, least_steps: int) -> None:
        self.method, self.backend, self.solve, self._least_steps = (
            method,
            backend,
            solve,
            least_steps,
        )
        self.description = f"{'LU' if method == 'lu' else 'Cholesky'} by {backend}"

    def correction(self, check: Check) -> Vector:
        return self.solve(held(check.residual))

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        status = refine(run, self.correction, self._least_steps)
        if status is Status.STALLED:
            recurrence, steps = ("gmres", 30) if self.method == "lu" else ("cg", 200)
            M = as_operator(len(run.b), self.solve)
            status = Krylov(run, recurrence, M, patience(steps)).solve() or status
        is_huge = run.best.size > _HUGE_FROM * run.b_norm
        is_suspect = run.at_rounding_level or (run.converged and self.method == "lu")
        if is_suspect and is_huge and self._is_adrift(run):
            run.caveat = BLOWN_UP
        elif status is Status.STALLED and self._is_held_by_rounding(run):
            run.caveat = HELD_BY_ROUNDING
        return status

    def _is_adrift(self, run: Run) -> bool:
        """Whether rounding errors in the equations move x by a large part of itself, as they do
        along a null vector. A single correction may be small by chance."""
        problem, best = run.problem, run.best
        noises = (problem.rounding_noise(best.x, sample) for sample in range(_NOISE_SAMPLES))
        return not all(
            problem.settled(replace(best, x=best.x + self.solve(r)), best) for r in noises
        )

    def _is_held_by_rounding(self, run: Run) -> bool:
        """Whether the best x is the solution, and so large that rounding it leaves the residual.

        A correction would move a part along a null vector that b caused, and a fresh solve would
        lack one that the start did.
        """
        problem, best = run.problem, run.resume()
        if run.converged or not problem.at_precision_limit(best, run.b_norm):
            return False
        others = best.x + self.correction(best), self.solve(run.b)
        is_settled = all(problem.settled(replace(best, x=x), best) for x in others)
        return is_settled and not self._is_adrift(run)


def cholesky_route(cholesky: Cholesky, single: bool) -> Factored:
    if not cholesky.factorize(_SINGLE_SHIFTS if single else _SHIFTS):
        raise NotPositiveDefinite("its Cholesky factorization met a negative pivot")
    return Factored("cholesky", cholesky.backend_name, cholesky.solve, 2 if cholesky.shift else 1)


def lu_route(factor: LU) -> Factored:
    return Factored("lu", factor.name, factor.solve, 1)
