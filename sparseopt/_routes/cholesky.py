"""Cholesky of the normal equations, refined against A."""

import numpy as np

from .._direct.backend import Factor
from .._driver.factored_lsqr import FactoredLSQR
from .._driver.krylov import Krylov, Watch, patience
from .._driver.refine import refine
from .._driver.run import Run
from .._ext.conditioning import Conditioning
from .._messages import ILL_CONDITIONED
from .._preconditioners import normal_inverse
from .._problems.base import Check, held
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._types import Vector, VectorMap
from .base import Refined, as_operator
from .dual import refine_by_rows, solves_by_rows

# Shifts of the unit diagonal, tried in turn until a factor exists. The normal equations are often
# singular, so theirs start just above rounding error. Applying the inverse twice, as a minimum norm
# needs, squares the noise that a small shift lets in.
_NORMAL_SHIFTS: tuple[float, ...] = (2e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
_QUIET_SHIFTS = _NORMAL_SHIFTS[2:]
_SINGLE_SHIFTS = _NORMAL_SHIFTS[3:]
# Of the largest diagonal entry. Added to all alike, it keeps corrections in the range of A'.
_EVEN_SHIFT = 1e-11


class NormalCholesky(Refined):
    """Plain refinement where the factor resolves A; else LSQR, which it preconditions."""

    method = "cholesky"

    def __init__(self, problem: LeastSquaresProblem, cholesky: Factor, min_norm: bool) -> None:
        self._problem, self._cholesky = problem, cholesky
        self._tall = tall = problem.dual[0] if problem.uses_dual else problem
        assert tall.gram is not None
        self._gram = tall.gram
        quiet = (
            min_norm
            or problem.shuns_null_noise
            or problem.uses_dual
            or self._gram.dense_rows is not None
        )
        shifts = _SINGLE_SHIFTS if problem.single else _QUIET_SHIFTS if quiet else _NORMAL_SHIFTS
        is_even = min_norm and tall.is_wide and not tall.damp and tall.suits_even_shift
        if is_even:
            formed, even_shift = self._gram.form(), _EVEN_SHIFT * tall.largest_column**2
            problem.cholesky.renew(formed.with_diagonal(formed.diagonal + even_shift))
            shifts = (0.0, *shifts)
        self._tall_inverse = inverse = self._factorize(shifts)
        self.backend = cholesky.backend_name
        self.description = f"Cholesky of the normal equations by {self.backend}"
        self._conditioning = Conditioning(
            tall.operator, tall.squared_scale, inverse, problem.null_level
        )
        if self._conditioning.resolved:
            self.full_rank = self._conditioning.full_rank and tall is problem
            if is_even and not cholesky.shift:
                self.projection = normal_inverse.onto_row_space(inverse, tall.operator, even_shift)
        else:
            self.blind_below = 1e-9

    def _factorize(self, shifts: tuple[float, ...]) -> VectorMap:
        """Returns the inverse of the matrix that was factored."""
        if not self._cholesky.factorize(shifts):
            raise np.linalg.LinAlgError("the normal equations have no Cholesky factor")
        self._inverse = inverse = self._gram.whole_inverse(self._cholesky.solve, batched=True)
        if self._tall is not self._problem:
            (dual, scale), rows = self._problem.dual, self._problem.shape[1]
            if dual.damp > 1e-3 * dual.largest_column:
                self._inverse = normal_inverse.through_damped_rows(
                    inverse, dual.operator, dual.damp, rows
                )
            else:
                self._inverse = normal_inverse.through_rows(inverse, dual.operator, scale, rows)
        return inverse

    def correction(self, check: Check) -> Vector:
        return self._inverse(held(check.gradient))

    def least_steps(self, aim: float) -> int:
        return self._conditioning.steps_for(max(aim, 1e-12))

    def _may_refine_by_rows(self, run: Run) -> bool:
        """That takes half the solves and no projection, if A x = b has solutions."""
        problem = self._problem
        return (
            self._conditioning.resolved
            and self._tall is not problem
            and solves_by_rows(problem)
            and not (problem.damp and run.best.size)
        )

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        if self._tall is not self._problem and self._problem.damp:
            run.prefer_zero()  # corrections stay in the range of A', so x must start there
        if self._may_refine_by_rows(run):
            steps, full_rank = self.least_steps(run.aim), self._conditioning.full_rank
            status = refine_by_rows(run, self._tall, self._tall_inverse, steps, full_rank)
            if status is not Status.STALLED or run.converged:
                return status
        run.in_row_space = False
        if self._conditioning.resolved:
            steps = self.least_steps(run.aim)
            # Polishing an iterate that was projected must not add noise along null directions.
            clean = self.projection if run.keeps_iterate and self.projection else np.asarray
            status = refine(run, lambda check: clean(self.correction(check)), steps)
            if status is not Status.STALLED or run.converged:
                return status
        else:
            if not self._cholesky.shift:  # the even shift alone
                self._factorize(_QUIET_SHIFTS)
            run.caveat = ILL_CONDITIONED
            if not self._problem.single:
                # Small singular values show in the residual only far below the tolerance.
                run.aim = min(run.aim, 1e-4 * run.rtol)
        return self._lsqr(run, watch)

    def _lsqr(self, run: Run, watch: Watch | None) -> Status | None:
        M, shift = as_operator(self._problem.shape[1], self._inverse), self._cholesky.shift
        if shift and shift < _QUIET_SHIFTS[0]:
            ending = FactoredLSQR(run, M, watch or patience(500), shift).solve()
        else:
            ending = Krylov(run, "lsqr", M, watch or patience(500)).solve()
        if ending is Status.BREAKDOWN or (ending is None and watch is None):
            run.breakdown = ""  # only rounding can have made this inverse indefinite
            return Status.STALLED
        return ending
