"""`lstsq` and `LeastSquares`."""

from . import _messages
from ._bounded.solver import WholeOfBounded
from ._dispatch.dispatcher import Dispatcher, Preconditioner
from ._dispatch.least_squares import LeastSquaresDispatcher
from ._driver.run import Run
from ._input import arguments, matrices
from ._input.arguments import Stopping
from ._input.bounds import read_bounds
from ._matrix import Compressed
from ._minimum_norm import MinimumNorm
from ._problems.least_squares import LeastSquaresProblem
from ._result import Plan, Result, Status
from ._solver import Solver
from ._types import Callback, MatrixLike

_METHODS = ("auto", "cholesky", "qr", "lsmr", "lsqr", "cgls")


class _LeastSquaresSolver(Solver):
    def __init__(
        self,
        A: matrices.Input,
        damp: float,
        bounds: MatrixLike,
        min_norm: bool | None,
        method: str,
        preconditioner: MatrixLike,
        stopping: Stopping,
        resources: arguments.Resources,
    ) -> None:
        super().__init__(
            A, arguments.choice("method", method, _METHODS), preconditioner, stopping, resources
        )
        self._damp = arguments.nonnegative("damp", damp)
        min_norm = arguments.optional_flag("min_norm", min_norm)
        self.bounds = read_bounds(bounds, A.shape[1])
        if self.bounds and min_norm:
            raise ValueError("min_norm=True cannot be combined with bounds; use a small damp")
        self._min_norm = (
            A.shape[0] < A.shape[1] and not self.bounds if min_norm is None else min_norm
        )
        self._projections: dict[Dispatcher, MinimumNorm] = {}

    def _problem(self, A: Compressed | matrices.Functions, single: bool) -> LeastSquaresProblem:
        return LeastSquaresProblem(A, self._damp, self.resources, single=single)

    def _dispatcher(self, problem: LeastSquaresProblem, M: Preconditioner) -> Dispatcher:
        if self.bounds:
            return WholeOfBounded(problem, self.method, M)
        dispatcher = LeastSquaresDispatcher(problem, self.method, M, self._min_norm)
        if self._min_norm:
            self._projections[dispatcher] = MinimumNorm(dispatcher)
        return dispatcher

    def _aim(self, run: Run, stopping: Stopping) -> float:
        if self._min_norm and stopping.rtol is None:  # x itself is wanted, not only its fit
            return run.rtol * (0.1 if run.problem.single else 1e-3)
        # An operator's column norms are estimates, so leave a margin.
        return run.rtol / 2 if run.problem.matrix is None else run.rtol

    def _finish(self, dispatcher: Dispatcher, run: Run, status: Status) -> tuple[Status, str]:
        if status is Status.CONVERGED and self._min_norm:
            status = self._projections[dispatcher].enforce(run)
            if status is not Status.CONVERGED:
                return status, _messages.not_minimum_norm(status)
        message = _messages.explain(status, run)
        deficient = dispatcher.route.full_rank is False or not run.problem.squared_scale.all()
        if (
            status is Status.CONVERGED
            and deficient
            and not (self._min_norm or self._damp or self.bounds)
        ):
            message += (
                " A is rank deficient: A x is unique but x is not; min_norm=True gives the x of"
                " least norm."
            )
        return status, message


def lstsq(
    A: MatrixLike,
    b: MatrixLike,
    *,
    damp: float = 0.0,
    bounds: MatrixLike = None,
    min_norm: bool | None = None,
    x0: MatrixLike = None,
    method: str = "auto",
    preconditioner: MatrixLike = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    memory_limit: float | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``||A x - b||^2 + damp^2 ||x||^2``.

    Parameters
    ----------
    A : sparse array or matrix, array, or LinearOperator
        Of any shape and rank, real or complex.
    b : array
        A vector with one entry for each row of `A`.
    damp : float
        The ridge term; it always pulls towards zero.
    bounds : (lo, hi), optional
        Scalars or vectors, with ``lo <= x <= hi`` exactly; infinite values and ``lo == hi`` are
        allowed. The projected gradient then takes the place of ``A'r``, and `method` and
        `preconditioner` apply to the free variables.
    min_norm : bool, optional
        Where the minimiser is not unique, return the one of least norm. By default true for
        wide `A`; otherwise any minimiser of moderate norm is returned.
    x0 : array, optional
        A warm start. It never changes the problem.
    method : {"auto", "cholesky", "qr", "lsmr", "lsqr", "cgls"}
    preconditioner : {"auto", "jacobi", "ichol", None}, matrix or LinearOperator
        A matrix or operator applies an approximate inverse of ``A'A + damp^2 I``.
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

    Returns
    -------
    Result
        If `converged` is false, a `ConvergenceWarning` says why.
    """
    stopping = Stopping().overridden(rtol, None, maxiter, callback)
    resources = arguments.resources(threads, memory_limit)
    solver = _LeastSquaresSolver(
        matrices.read("A", A), damp, bounds, min_norm, method, preconditioner, stopping, resources
    )
    return solver.solve(b, x0, stopping)


class LeastSquares:
    """`lstsq` prepared once: the plan and the factor or preconditioner serve every `solve`.

    The arguments are those of `lstsq`. The entries of `A` are copied.
    """

    def __init__(
        self,
        A: MatrixLike,
        *,
        damp: float = 0.0,
        bounds: MatrixLike = None,
        min_norm: bool | None = None,
        method: str = "auto",
        preconditioner: MatrixLike = "auto",
        rtol: float | None = None,
        maxiter: int | None = None,
        memory_limit: float | None = None,
        threads: int | None = None,
    ) -> None:
        stopping = Stopping().overridden(rtol, None, maxiter, None)
        resources = arguments.resources(threads, memory_limit)
        given = matrices.read("A", A, copy=True)
        self._solver = _LeastSquaresSolver(
            given, damp, bounds, min_norm, method, preconditioner, stopping, resources
        )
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
    ) -> Result:
        """Solve for one right-hand side. `rtol` and `maxiter` default to the prepared ones."""
        stopping = self._solver.stopping.overridden(rtol, None, maxiter, callback)
        return self._solver.solve(b, x0, stopping)
