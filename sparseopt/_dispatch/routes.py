"""The routes: each holds its factor or preconditioner, and can be run on any right-hand side."""

import abc
from collections.abc import Callable

import numpy as np

from .._direct.cholesky import Cholesky
from .._direct.conditioning import Conditioning, probe
from .._direct.dense_qr import DenseQR
from .._direct.sparse_qr import SparseQR, has_spqr
from .._driver.krylov import Krylov, Watch
from .._driver.refine import refine
from .._driver.run import Run
from .._ext.operators import Operator, PythonOperator
from .._preconditioners import incomplete, normal_inverse
from .._problems.base import Check, Problem
from .._problems.least_squares import LeastSquaresProblem
from .._problems.sources import Source
from .._problems.square import NotPositiveDefinite
from .._result import Status
from .._types import Array, Vector, VectorMap

# Shifts of the unit diagonal, tried in turn until a factor exists. The normal equations are often
# singular, so theirs start just above rounding error. Applying the inverse twice, as a minimum norm
# needs, squares the noise that a small shift lets in; so does a long Krylov run.
_SQUARE_SHIFTS = (0.0, 1e-14, 1e-12, 1e-10)
_NORMAL_SHIFTS = (2e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
_QUIET_SHIFTS = _NORMAL_SHIFTS[2:]
_SINGLE_SHIFTS = _NORMAL_SHIFTS[3:]
# A smaller pivot would amplify the rounding noise along a null direction past the tolerance.
_ICHOL_SHIFT = 1e-8

ILL_CONDITIONED = (
    "A is ill-conditioned, so x is less accurate than its residual suggests;"
    ' method="qr" is the most accurate route.'
)


class Route(abc.ABC):
    method: str
    preconditioner: str | None = None
    backend: str | None = None
    full_rank: bool | None = None  # None if the route cannot tell
    description = ""
    # Singular values of A with unit columns below this may hide a large error from the route.
    blind_below = 0.0

    @abc.abstractmethod
    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        """None if the watch called it off."""


class Iterative(Route):
    blind_below = 1e-5

    def __init__(self, recurrence: str, M: Operator | None, label: str | None) -> None:
        self.recurrence, self.M, self.preconditioner = recurrence, M, label
        self.method = "cgls" if recurrence == "normal_cg" else recurrence

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        run.in_row_space &= self.M is None
        if run.monitor.steps_left >= 10:
            run.problem.expect_many_products(self.recurrence)
        return Krylov(run, self.recurrence, self.M, watch).solve()


def _as_operator(size: int, inverse: VectorMap) -> Operator:
    return PythonOperator((size, size), inverse)


def _whole_inverse(source: Source, inverse: VectorMap, *, batched: bool) -> VectorMap:
    if source.dense_rows is None:
        return inverse
    return normal_inverse.with_dense_rows(inverse, source.dense_rows, batched=batched)


def _from_dual(problem: LeastSquaresProblem, inverse: VectorMap) -> VectorMap:
    dual, scale = problem.dual
    if dual.damp > 1e-3 * dual.largest_column:
        return normal_inverse.through_damped_rows(inverse, dual.operator, dual.damp, dual.shape[0])
    return normal_inverse.through_rows(inverse, dual.operator, scale, dual.shape[0])


def incomplete_route(problem: Problem, recurrence: str, laplacian_like: bool) -> Iterative:
    source = problem.source
    assert source is not None
    matrix = source.form()
    if laplacian_like:
        factor = incomplete.randomized_factor(matrix, problem.threads)
    else:
        fill = incomplete.default_fill(matrix)
        factor = incomplete.threshold_factor(matrix, problem.threads, fill=fill, shift=_ICHOL_SHIFT)
    M: Operator = factor.operator(problem.threads)
    if source.dense_rows is not None:
        M = _as_operator(problem.shape[1], _whole_inverse(source, M.multiply, batched=False))
    route = Iterative(recurrence, M, "ichol")
    route.description = f"{factor.variant} incomplete Cholesky with {factor.entries:,} entries"
    if factor.shift > 1e-6:
        route.description += f" and a shift of {factor.shift:.2g}"
    return route


class SquareCholesky(Route):
    method = "cholesky"

    def __init__(self, problem: Problem, cholesky: Cholesky) -> None:
        if not cholesky.factorize(_SQUARE_SHIFTS + (1e-8, 1e-6) * problem.single):
            raise NotPositiveDefinite("its Cholesky factorization met a negative pivot")
        self._cholesky, self.backend = cholesky, cholesky.backend_name

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        solve = self._cholesky.solve
        status = refine(
            run, lambda check: solve(_held(check.residual)), 2 if self._cholesky.shift else 1
        )
        if status is not Status.STALLED:
            return status
        return Krylov(run, "cg", _as_operator(len(run.b), solve), _patience(200)).solve() or status


class NormalCholesky(Route):
    """The scaled normal equations, refined against A."""

    method = "cholesky"

    def __init__(self, problem: LeastSquaresProblem, cholesky: Cholesky, min_norm: bool) -> None:
        self._problem, self._cholesky = problem, cholesky
        self._tall = problem.dual[0] if problem.uses_dual else problem
        quiet = min_norm or problem.uses_dual
        self._factorize(
            _SINGLE_SHIFTS if problem.single else _QUIET_SHIFTS if quiet else _NORMAL_SHIFTS
        )
        self.backend = cholesky.backend_name
        self.conditioning: Conditioning = probe(
            self._tall.operator, self._tall.squared_scale, self._tall_inverse, problem.null_level
        )
        if self.conditioning.resolved:
            self.full_rank = self.conditioning.full_rank and self._tall is problem
        else:
            self.blind_below = 1e-7

    def _factorize(self, shifts: tuple[float, ...]) -> None:
        if not self._cholesky.factorize(shifts):
            raise np.linalg.LinAlgError("the normal equations have no Cholesky factor")
        assert self._tall.gram is not None
        self._tall_inverse = _whole_inverse(self._tall.gram, self._cholesky.solve, batched=True)
        self._inverse = self._tall_inverse
        if self._tall is not self._problem:
            self._inverse = _from_dual(self._problem, self._tall_inverse)

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        run.in_row_space = False
        damped_dual = self._tall is not self._problem and self._problem.damp
        if damped_dual and run.best.size and run.monitor.steps_left and not run.keeps_iterate:
            run.start_from(None)  # corrections stay in the range of A', so x must start there
        if self.conditioning.resolved:
            steps = self.conditioning.steps_for(max(run.aim, 1e-12))
            status = refine(run, lambda check: self._inverse(_held(check.gradient)), steps)
            if status is not Status.STALLED or run.converged:
                return status
        else:
            if (self._cholesky.shift or 0.0) < _QUIET_SHIFTS[0]:
                self._factorize(_QUIET_SHIFTS)
            run.caveat = ILL_CONDITIONED
            # Small singular values show in the residual only far below the tolerance.
            run.aim = min(run.aim, 1e-4 * run.rtol) if not self._problem.single else run.aim
        M = _as_operator(self._problem.shape[1], self._inverse)
        return Krylov(run, "lsqr", M, _patience(500)).solve() or Status.STALLED


def _patience(steps: int) -> Watch:
    """A complete factor that needs this many steps is not working."""
    return Watch(steps, lambda taken, needed: needed > taken)


def _held(vector: Vector | None) -> Vector:
    assert vector is not None
    return vector


class QR(Route):
    method = "qr"

    def __init__(self, solve: Callable[[Vector], Vector], backend: str) -> None:
        self._solve, self.backend = solve, backend
        self.gives_minimum_norm = False
        self.least_steps = 1

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        if run.best.size and run.monitor.steps_left and not run.keeps_iterate:
            run.start_from(None)  # an inherited iterate could only bring its errors along
        run.in_row_space, run.caveat = self.gives_minimum_norm, ""

        def correction(check: Check) -> Vector:
            return self._solve(_held(check.residual))

        return refine(run, correction, self.least_steps)


def dense_qr_route(problem: LeastSquaresProblem, min_norm: bool) -> QR:
    units: Array | None = None
    if min_norm:
        relative = np.broadcast_to(problem.exponents - np.min(problem.exponents), problem.shape[1])
        units = np.ldexp(1.0, np.minimum(relative, 900))
    norms = np.sqrt(problem.squared_scale)
    level = problem.null_level if problem.single else 0.0
    qr = DenseQR(problem.dense_stack(), norms, units, level, problem.threads)
    route = QR(qr.solve, qr.name)
    route.full_rank, route.gives_minimum_norm = qr.rank == problem.shape[1], min_norm
    return route


def sparse_qr_route(problem: LeastSquaresProblem) -> QR:
    source = problem.source
    augmented = not has_spqr() or (source is not None and source.dense_rows is not None)
    norms = np.sqrt(problem.squared_scale)
    qr = SparseQR(
        problem.stacked(), norms, 5 * problem.null_level, problem.threads, augmented=augmented
    )
    route = QR(qr.solve, qr.name)
    route.least_steps = 2  # the second removes the bias of the damping
    return route
