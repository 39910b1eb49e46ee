"""The backward-stable route for least squares."""

import contextlib
import math

import numpy as np

from .._blas import threads_for
from .._direct.dense_qr import DenseQR, WithinSpace
from .._direct.sparse_qr import SparseQR
from .._driver.krylov import Watch
from .._driver.refine import refine
from .._driver.run import Run
from .._lazy import lazy
from .._messages import SENSITIVE_NULL_SPACE
from .._problems.base import Check, held
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._types import EPS, Array, Vector
from .base import Refined

_LINGERING = 1e-6  # of an error with entries near 1, after two corrections


class QR(Refined):
    method = "qr"
    caveat = ""

    def __init__(
        self, factor: DenseQR | WithinSpace | SparseQR, least_steps: int, least_norm: bool
    ) -> None:
        self._factor, self._least_steps, self._least_norm = factor, least_steps, least_norm
        self.backend, self.description = factor.name, factor.description

    def correction(self, check: Check) -> Vector:
        return self._factor.solve(held(check.residual))

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        run.prefer_zero()  # an inherited iterate could only bring its errors along
        run.in_row_space, run.caveat = self._least_norm, self.caveat
        return refine(run, self.correction, self._least_steps)


def dense_qr_route(problem: LeastSquaresProblem, min_norm: bool) -> QR:
    units: Array | None = None
    if min_norm:
        relative = np.broadcast_to(problem.exponents - np.min(problem.exponents), problem.shape[1])
        units = np.ldexp(1.0, np.minimum(relative, 900))
    level = problem.null_level if problem.single else 0.0
    stack = problem.dense_stack()
    if min_norm and problem.damp and not problem.has_firm_damp:
        # The answer lies in the range of A', but so slight a damping would not keep it there.
        A = stack[: problem.shape[0]]
        if (basis := DenseQR(A, np.linalg.norm(A, axis=0), units, level).row_space()) is not None:
            return QR(WithinSpace(stack, basis), 1, True)
    factor = DenseQR(stack, np.sqrt(problem.squared_scale), units, level)
    route = QR(factor, 1, min_norm)
    route.full_rank = factor.rank == problem.shape[1]
    route.caveat = SENSITIVE_NULL_SPACE * factor.has_sensitive_null_space
    return route


class DampedQR(QR):
    """Sparse QR. Its damping hides null directions, and slows those just above them."""

    def __init__(self, problem: LeastSquaresProblem, cholesky_flops: float, by_spqr: bool) -> None:
        self._problem, self._threads = problem, threads_for(4 * cholesky_flops, problem.threads)
        self._by_spqr, self._may_sharpen = by_spqr, not problem.single
        # The second step removes the bias of the damping, but for singular values close to it.
        damping = 5 * problem.null_level
        self.blind_below = 20 * damping
        super().__init__(self._factorize(damping), 2, False)

    def _factorize(self, damping: float) -> SparseQR:
        problem, augmented = self._problem, not self._by_spqr
        norms = np.sqrt(problem.squared_scale)
        return SparseQR(problem.stacked(), norms, damping, self._threads, augmented=augmented)

    def singular_value_seen(self, run: Run) -> float:
        return min(super().singular_value_seen(run), self._slowest_direction)

    def repeatable_drift(self, run: Run) -> float:
        """The factor is that of a rounded A, which moves x by eps ||r|| / (relative damp)^2."""
        problem, rows = self._problem, self._problem.shape[0]
        pull = np.zeros(problem.height)
        pull[rows:] = np.random.default_rng(0).standard_normal(len(pull) - rows)
        growth = problem.norm(self._factor.solve(pull), problem.squared_scale)
        return EPS * run.best.residual_norm * growth * growth

    @lazy
    def _slowest_direction(self) -> float:
        """The singular value, if it is near the damping, at which a random error lingers.

        A small residual does not show it. Null directions linger too, but get no correction.
        """
        problem = self._problem
        error = correction = problem.random_vector(np.random.default_rng(0))
        for _ in range(3):
            correction = self._factor.solve(problem.operator.multiply(error))
            error = error - correction
        size = problem.norm(correction, problem.squared_scale)
        if not size > _LINGERING:
            return math.inf
        value = problem.image_norm(problem.operator.multiply(correction)) / size
        return value if value > problem.null_level else math.inf

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        status = super().attempt(run, watch)
        if status is not Status.STALLED or run.converged or not self._may_sharpen:
            return status
        self._may_sharpen, damped, stalled = False, self._factor, run.best
        with contextlib.suppress(MemoryError, np.linalg.LinAlgError):
            self._factor = self._factorize(10 * EPS)
            status = super().attempt(run, watch)
        if not (run.converged or run.problem.prefers(run.best, stalled)):
            self._factor, run.best = damped, stalled
        return status
