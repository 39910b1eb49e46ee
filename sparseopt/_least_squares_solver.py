"""A least-squares matrix with its options: the minimum norm, weights, updates and covariance."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from . import _messages
from ._bounded.solver import WholeOfBounded
from ._bounded.tempered import solve_with_heavy_rows
from ._covariance.variances import Variances, variances
from ._dispatch.dispatcher import Dispatcher, Preconditioner
from ._dispatch.least_squares import LeastSquaresDispatcher
from ._driver.run import Run
from ._input import matrices
from ._input.arguments import Resources, Stopping
from ._input.bounds import Bounds
from ._input.weights import Weights
from ._lazy import lazy
from ._matrix import Compressed
from ._minimum_norm import MinimumNorm
from ._problems.base import Problem
from ._problems.faint_rows import unmet
from ._problems.least_squares import LeastSquaresProblem
from ._result import Status
from ._solver import Solver
from ._types import Array, MatrixLike, Vector


class Options(NamedTuple):
    """Checked, but for the preconditioner."""

    stopping: Stopping
    resources: Resources
    method: str = "auto"
    preconditioner: MatrixLike = "auto"
    bounds: Bounds | None = None
    min_norm: bool | None = None
    expected_solves: int = 1


def in_weighted_units(damp: float, weights: Weights | None) -> float:
    if weights is None or not damp:
        return damp
    if abs(math.frexp(damp)[1] - weights.exponent) > 1000:
        raise ValueError("damp is out of all proportion to the weights; rescale one of them")
    return math.ldexp(damp, -weights.exponent)


class LeastSquaresSolver(Solver):
    expected_factorizations = 1  # as for `Problem`

    def __init__(
        self, A: matrices.Input, weights: Weights | None, damp: float, options: Options
    ) -> None:
        super().__init__(
            A if weights is None else weights.of_matrix(A),
            options.method,
            options.preconditioner,
            options.stopping,
            options.resources,
        )
        self._weights, self._damp = weights, in_weighted_units(damp, weights)
        self.exponent = 0 if weights is None else weights.exponent
        self.bounds, self.expected_solves = options.bounds, options.expected_solves
        is_wide = A.shape[0] < A.shape[1] and not self.bounds
        self._min_norm = is_wide if options.min_norm is None else options.min_norm
        self.may_skip_planning = not (is_wide or self._min_norm or self.bounds)
        self._projections: dict[Dispatcher, MinimumNorm] = {}

    def with_damp(self, damp: float, factorizations: int = 1) -> "LeastSquaresSolver":
        """A successor that shares all that the damping does not change."""
        new = copy.copy(self)
        new._damp, new.expected_factorizations = (
            in_weighted_units(damp, self._weights),
            factorizations,
        )
        new._dispatchers, new._projections = {}, {}
        vars(new).pop("_variances", None)
        new.succeed(self, same_matrix=True)
        return new

    def _problem(self, A: Compressed | matrices.Functions, single: bool) -> LeastSquaresProblem:
        return LeastSquaresProblem(A, self._damp, self.resources, single=single)

    def _problem_like(self, earlier: Problem) -> Problem | None:
        assert isinstance(earlier, LeastSquaresProblem)
        return earlier.with_damp(self._damp)

    def _dispatcher(self, problem: LeastSquaresProblem, M: Preconditioner) -> Dispatcher:
        if self.bounds:
            return WholeOfBounded(problem, self.method, M)
        problem.expected_factorizations = self.expected_factorizations
        dispatcher = LeastSquaresDispatcher(problem, self.method, M, self._min_norm)
        if self._min_norm:
            self._projections[dispatcher] = MinimumNorm(dispatcher)
        return dispatcher

    def _solve_within(
        self, dispatcher: Dispatcher, run: Run, box: Bounds, x0: Vector | None
    ) -> Status:
        return solve_with_heavy_rows(dispatcher, run, box, x0)

    def _default_maxiter(self) -> int:
        """A search for the null space may take half, before the projection begins."""
        rows, cols = self._whole_shape
        return super()._default_maxiter() * (2 if self._min_norm and rows >= cols else 1)

    def _weighted(self, b: Array) -> Array:
        return b if self._weights is None else self._weights.of_vector(b)

    def _aim(self, run: Run, stopping: Stopping) -> float:
        if self._min_norm and stopping.is_default:  # x itself is wanted, not only its fit
            return run.rtol * (0.1 if run.problem.single else 1e-3)
        # An operator's column norms are estimates, so leave a margin.
        return run.rtol / 2 if run.problem.matrix is None else run.rtol

    def _finish(self, dispatcher: Dispatcher, run: Run, status: Status) -> tuple[Status, str]:
        if status is Status.CONVERGED and self._min_norm:
            status = self._projections[dispatcher].enforce(run)
            if status is not Status.CONVERGED:
                return status, _messages.not_minimum_norm(status)
        if status is Status.CONVERGED and not run.caveat and self._overlooks_rows(dispatcher, run):
            run.caveat = _messages.FAINT_ROWS
        message = _messages.explain(status, run)
        if status is Status.CONVERGED and not (self._min_norm or self.bounds):
            assert isinstance(run.problem, LeastSquaresProblem)
            message += _messages.on_uniqueness(run.problem, dispatcher.route.full_rank)
        return status, message

    def _overlooks_rows(self, dispatcher: Dispatcher, run: Run) -> bool:
        """In a wide matrix or an operator, heavy rows that were not tempered can hide the rest."""
        problem = run.problem
        assert isinstance(problem, LeastSquaresProblem)
        if self.bounds or problem.damp or not (problem.is_wide or problem.matrix is None):
            return False
        assert isinstance(dispatcher, LeastSquaresDispatcher)
        return bool(len(unmet(problem, dispatcher.even.problem.faint_rows[0], run.best.x, run.b)))

    @lazy
    def _variances(self) -> tuple[Variances, Any]:
        """With the power of two that takes a standard deviation to the caller's units."""
        if self.bounds:
            raise ValueError("there is no covariance with bounds")
        if not isinstance(self.A.content, Compressed):
            raise TypeError("the covariance needs the entries of A, not a LinearOperator")
        problem = self.dispatcher(self.A.dtype).problem
        assert isinstance(problem, LeastSquaresProblem)
        found = variances(problem)
        exponents = -np.broadcast_to(problem.exponents, problem.shape[1]) - self.exponent
        if self.A.dtype.kind == "c":  # the real and the imaginary part have the same entry
            return Variances(found.diagonal[::2], found.parameters / 2), exponents[::2]
        return found, exponents

    def covariance_diagonal(self) -> Vector:
        with self._lock:
            found, exponents = self._variances
        with np.errstate(over="ignore"):
            return np.ldexp(found.diagonal, 2 * exponents)

    def deviations_per_residual(self) -> tuple[Vector, Array]:
        """Standard errors for a residual of unit norm, as mantissas and powers of two."""
        with self._lock:
            found, exponents = self._variances
        rows = self.A.shape[0] if self._weights is None else np.count_nonzero(self._weights.roots)
        if not rows - found.parameters > 1e-9 * rows:
            raise ValueError(
                f"standard errors need more observations ({rows}) than fitted parameters"
                f" ({found.parameters:g}); with a known noise level, scale covariance_diagonal()"
            )
        return np.sqrt(found.diagonal / (rows - found.parameters)), exponents
