"""`solve` and `LinearSystem`."""

from ._dispatch.dispatcher import Dispatcher, Preconditioner
from ._dispatch.square import SquareDispatcher
from ._input import arguments, matrices
from ._input.arguments import Stopping
from ._matrix import Compressed
from ._problems.square import SquareProblem
from ._result import Plan, Result
from ._solver import Solver
from ._types import Callback, MatrixLike

_METHODS = ("auto", "cholesky", "lu", "cg", "minres", "gmres", "bicgstab")


class _SystemSolver(Solver):
    may_skip_planning = True

    def __init__(
        self,
        A: matrices.Input,
        method: str,
        preconditioner: MatrixLike,
        stopping: Stopping,
        resources: arguments.Resources,
    ) -> None:
        if A.shape[0] != A.shape[1]:
            raise ValueError(f"A must be square; got shape {A.shape}. lstsq(A, b) takes any shape.")
        super().__init__(
            A, arguments.choice("method", method, _METHODS), preconditioner, stopping, resources
        )
        self.require_diagonal_for_jacobi()

    def _problem(self, A: Compressed | matrices.Functions, single: bool) -> SquareProblem:
        is_free = self.method == "auto" and self.preconditioner == "auto"
        return SquareProblem(A, self.resources, single=single, may_negate=is_free)

    def _dispatcher(self, problem: SquareProblem, M: Preconditioner) -> Dispatcher:
        return SquareDispatcher(problem, self.method, M)


def solve(
    A: MatrixLike,
    b: MatrixLike,
    *,
    x0: MatrixLike = None,
    method: str = "auto",
    preconditioner: MatrixLike = "auto",
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    memory_limit: float | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` for square A.

    A singular system is solved if it has a solution, and is reported as `Status.INCONSISTENT`
    if not.

    Parameters
    ----------
    method : {"auto", "cholesky", "lu", "cg", "minres", "gmres", "bicgstab"}
        "cholesky" and "cg" need A symmetric (or Hermitian) and positive semidefinite, as does
        the "ichol" preconditioner. "multigrid" needs that too, or else an unsymmetric A whose
        diagonal dominates its rows or its columns. "minres" needs it symmetric.
    preconditioner : {"auto", "jacobi", "ichol", "multigrid", None}, matrix or LinearOperator
        A matrix or operator applies an approximate inverse of `A`.
    rtol, atol : float
        The goal is ``||b - A x|| <= max(rtol ||b||, atol)``. By default `rtol` is 1e-10, or 1e-5
        for float32.
    A, b, x0, maxiter, memory_limit, threads, callback, progress
        As for `lstsq`.

    Raises
    ------
    numpy.linalg.LinAlgError
        If `A` proves not to suit a named method.
    """
    stopping = Stopping().overridden(rtol, atol, maxiter, callback, progress)
    resources = arguments.resources(threads, memory_limit)
    given = matrices.read("A", A, threads=resources.threads)
    solver = _SystemSolver(given, method, preconditioner, stopping, resources)
    return solver.solve(b, x0, stopping)


class LinearSystem:
    """`solve` prepared once: the plan and the factor or preconditioner serve every `solve`.

    The arguments are those of the function. The entries of `A` are copied. `expected_solves` is the
    number of right-hand sides to come, which counts in favour of factoring.
    """

    def __init__(
        self,
        A: MatrixLike,
        *,
        method: str = "auto",
        preconditioner: MatrixLike = "auto",
        rtol: float | None = None,
        atol: float = 0.0,
        maxiter: int | None = None,
        memory_limit: float | None = None,
        threads: int | None = None,
        expected_solves: int = 1,
    ) -> None:
        stopping = Stopping().overridden(rtol, atol, maxiter, None)
        resources = arguments.resources(threads, memory_limit)
        given = matrices.read("A", A, copy=True, threads=resources.threads)
        self._solver = _SystemSolver(given, method, preconditioner, stopping, resources)
        self._solver.expected_solves = arguments.integer("expected_solves", expected_solves, 1)
        self._solver.dispatcher(given.dtype)

    def update(self, A: MatrixLike) -> None:
        """Take new values. If the pattern is the same, the ordering and its analysis are kept.

        After an error the object is as it was.
        """
        old = self._solver
        given = matrices.read_replacement(A, old.A.shape, old.resources.threads)
        new = _SystemSolver(given, old.method, old.preconditioner, old.stopping, old.resources)
        new.expected_solves = old.expected_solves
        new.succeed(old)
        self._solver = new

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
        atol: float | None = None,
        maxiter: int | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Solve for a vector or a matrix. Tolerances and `maxiter` default to the prepared ones."""
        stopping = self._solver.stopping.overridden(rtol, atol, maxiter, callback, progress)
        return self._solver.solve(b, x0, stopping)
