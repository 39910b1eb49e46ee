"""`lstsq` and `LeastSquares`."""

import numpy as np

from ._input import arguments, matrices
from ._input.arguments import Stopping
from ._input.bounds import read_bounds
from ._input.weights import Weights, read_weights
from ._least_squares_solver import LeastSquaresSolver, Options, in_weighted_units
from ._preconditioner_api import read_preconditioner
from ._result import Plan, Result
from ._truncated import TruncatedSolver
from ._types import Array, Callback, MatrixLike, Vector

METHODS = ("auto", "cholesky", "qr", "lsmr", "lsqr", "cgls")


def _options(
    A: matrices.Input,
    stopping: Stopping,
    resources: arguments.Resources,
    method: str,
    preconditioner: MatrixLike,
    bounds: MatrixLike,
    min_norm: object,
) -> Options:
    options = Options(
        stopping,
        resources,
        arguments.choice("method", method, METHODS),
        read_preconditioner(preconditioner, A.shape[1]),
        read_bounds(bounds, A.shape[1]),
        arguments.optional_flag("min_norm", min_norm),
    )
    if options.bounds and options.min_norm:
        raise ValueError("min_norm=True cannot be combined with bounds; use a small damp")
    return options


def _solver(
    A: matrices.Input, weights: Weights | None, damp: float, rank: int | None, options: Options
) -> LeastSquaresSolver | TruncatedSolver:
    damp = arguments.nonnegative("damp", damp)
    if options.bounds and A.dtype.kind == "c":
        raise TypeError("bounds need real A and b")
    if rank is None:
        return LeastSquaresSolver(A, weights, damp, options)
    if (rank := arguments.integer("rank", rank, 1)) > min(A.shape):
        raise ValueError(
            f"rank must be at most {min(A.shape)} for A of shape {A.shape}; got {rank}"
        )
    if options.bounds or options.method != "auto" or options.preconditioner not in ("auto", None):
        raise ValueError("rank cannot be combined with bounds, a method or a preconditioner")
    A, damp = A if weights is None else weights.of_matrix(A), in_weighted_units(damp, weights)
    return TruncatedSolver(A, weights, damp, rank, options.stopping, options.resources)


def lstsq(
    A: MatrixLike,
    b: MatrixLike,
    *,
    damp: float = 0.0,
    weights: MatrixLike = None,
    bounds: MatrixLike = None,
    rank: int | None = None,
    min_norm: bool | None = None,
    x0: MatrixLike = None,
    method: str = "auto",
    preconditioner: MatrixLike = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    memory_limit: float | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``||sqrt(weights) (A x - b)||^2 + damp^2 ||x||^2``.

    Parameters
    ----------
    A : sparse array or matrix, array, or LinearOperator
        Of any shape and rank, real or complex.
    b : array
        A vector with one entry for each row of `A`, or a matrix of such columns, which are solved
        for together.
    damp : float
        The ridge term; it always pulls towards zero.
    weights : array, optional
        One for each row, finite and not negative. A row of weight zero is ignored.
    bounds : (lo, hi), optional
        Scalars or vectors, with ``lo <= x <= hi`` exactly; infinite values and ``lo == hi`` are
        allowed. The projected gradient then takes the place of ``A'r``, and `method` and
        `preconditioner` apply to the free variables.
    rank : int, optional
        Keep only this many leading singular directions of the weighted `A`: the truncated SVD.
    min_norm : bool, optional
        Where the minimiser is not unique, return the one of least norm. By default true for
        wide `A`; otherwise any minimiser of moderate norm is returned.
    x0 : array, optional
        A warm start. It never changes the problem.
    method : {"auto", "cholesky", "qr", "lsmr", "lsqr", "cgls"}
    preconditioner : {"auto", "jacobi", "ichol", "multigrid", None}, matrix or LinearOperator
        A matrix or operator applies an approximate inverse of ``A'WA + damp^2 I``.
    rtol : float, optional
        The bound on ``min(||D^-1 A'r|| / ||r||, ||r|| / ||b||)``, where D holds the column
        norms. By default 1e-10, or 1e-5 for float32.
    maxiter : int, optional
        The most steps, over all routes.
    memory_limit : float, optional
        Bytes that the solver may allocate; by default, most of what is available.
    threads : int, optional
        By default, every core that the process may use.
    callback : callable, optional
        Called with a copy of x after each step. Return True to stop.
    progress : bool
        Show a bar that tracks the accuracy reached.

    Returns
    -------
    Result
        If `converged` is false, a `ConvergenceWarning` says why.
    """
    stopping = Stopping().overridden(rtol, None, maxiter, callback, progress)
    resources = arguments.resources(threads, memory_limit)
    given = matrices.read("A", A, threads=resources.threads)
    options = _options(given, stopping, resources, method, preconditioner, bounds, min_norm)
    solver = _solver(given, read_weights(weights, given.shape[0]), damp, rank, options)
    return solver.solve(b, x0, stopping)


class LeastSquares:
    """`lstsq` prepared once: the plan and the factor or preconditioner serve every `solve`.

    The arguments are those of `lstsq`. The entries of `A` are copied. `expected_solves` is the
    number of right-hand sides to come, which counts in favour of factoring.
    """

    def __init__(
        self,
        A: MatrixLike,
        *,
        damp: float = 0.0,
        weights: MatrixLike = None,
        bounds: MatrixLike = None,
        rank: int | None = None,
        min_norm: bool | None = None,
        method: str = "auto",
        preconditioner: MatrixLike = "auto",
        rtol: float | None = None,
        maxiter: int | None = None,
        memory_limit: float | None = None,
        threads: int | None = None,
        expected_solves: int = 1,
    ) -> None:
        stopping = Stopping().overridden(rtol, None, maxiter, None)
        resources = arguments.resources(threads, memory_limit)
        self._A = given = matrices.read("A", A, copy=True, threads=resources.threads)
        self._options = _options(
            given, stopping, resources, method, preconditioner, bounds, min_norm
        )._replace(expected_solves=arguments.integer("expected_solves", expected_solves, 1))
        self._weights, self._rank = read_weights(weights, given.shape[0]), rank
        self._damp = arguments.nonnegative("damp", damp)
        self._solver = _solver(given, self._weights, self._damp, rank, self._options)
        if isinstance(self._solver, LeastSquaresSolver):
            self._solver.dispatcher(given.dtype)

    @property
    def plan(self) -> Plan:
        """The route that the next `solve` starts on, and how it came to be chosen."""
        return self._solver.plan

    def solve(
        self,
        b: MatrixLike,
        *,
        x0: MatrixLike = None,
        rtol: float | None = None,
        maxiter: int | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Solve for a vector or a matrix. `rtol` and `maxiter` default to the prepared ones."""
        stopping = self._solver.stopping.overridden(rtol, None, maxiter, callback, progress)
        return self._solver.solve(b, x0, stopping)

    def update(
        self, A: MatrixLike = None, *, damp: float | None = None, weights: MatrixLike = None
    ) -> None:
        """Take new values of A, a new `damp` or new `weights`; what is not given stays.

        The route is kept and, if the pattern of A is the same, so are the ordering and its
        analysis. ``weights=1`` removes the weights. After an error the object is as it was.
        """
        old, shape = self._solver, self._A.shape
        threads = self._options.resources.threads
        given = self._A if A is None else matrices.read_replacement(A, shape, threads)
        damp = self._damp if damp is None else arguments.nonnegative("damp", damp)
        weighting = self._weights if weights is None else read_weights(weights, shape[0])
        new: LeastSquaresSolver | TruncatedSolver
        if isinstance(old, LeastSquaresSolver) and A is None and weights is None:
            new = old.with_damp(damp)
        else:
            new = _solver(given, weighting, damp, self._rank, self._options)
            if isinstance(new, LeastSquaresSolver) and isinstance(old, LeastSquaresSolver):
                new.succeed(old)
        self._solver, self._A, self._weights, self._damp = new, given, weighting, damp

    def _untruncated(self) -> LeastSquaresSolver:
        if not isinstance(self._solver, LeastSquaresSolver):
            raise ValueError("there is no covariance with rank; use damp")
        return self._solver

    def covariance_diagonal(self) -> Vector:
        """The diagonal of ``(A'WA + damp^2 I)^-1``, by selected inversion of the sparse factor.

        It is infinite for each coefficient that the data do not identify.

        Raises
        ------
        numpy.linalg.LinAlgError
            If A is too ill-conditioned for four digits, and too large for dense QR.
        """
        return self._untruncated().covariance_diagonal()

    def standard_errors(self, b: MatrixLike) -> Array:
        """``sqrt(s^2 covariance_diagonal())``, in the shape of the solution for `b`.

        ``s^2`` is the weighted sum of squared residuals over the degrees of freedom: the rows of
        positive weight less the rank or, with `damp`, less the trace of the hat matrix.
        """
        solver = self._untruncated()
        deviations, exponents = solver.deviations_per_residual()
        result = solver.solve(b, None, solver.stopping)
        norms, shifts = np.frexp([each.residual_norm for each in result.columns or [result]])
        known = np.isfinite(deviations)[:, None]
        errors = np.where(known, deviations[:, None], 1.0) * norms
        errors = np.where(known, np.ldexp(errors, exponents[:, None] + shifts), np.inf)
        return errors.reshape(result.x.shape)
