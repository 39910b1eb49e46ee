"""`lsqr` and `lsmr` with SciPy's conventions, and with a preconditioner and a callback."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg as scipy_linalg

from .._ext.classic import ClassicLSMR, ClassicLSQR
from .._ext.iteration import Stop
from .._ext.operators import Damped, Operator
from .._ext.vectors import inner
from .._input import arguments, matrices
from .._machine import default_threads
from .._matrix import Compressed
from .._result import ConvergenceWarning
from .._types import Array, MatrixLike, Vector
from .operands import Uncovered, drive, is_real, operand, require, vector

_SUCCESS = (1, 2, 4, 5)
_OUT_OF_STEPS = 7


def _real_equivalent(name: str, value: MatrixLike) -> MatrixLike:
    """The real matrix of twice the size. LSQR and LSMR take the same steps on it."""
    doubled = matrices.real_form(name, matrices.read(name, value), as_complex=True)
    if isinstance(doubled, Compressed):
        return doubled.to_scipy()
    return scipy_linalg.LinearOperator(doubled.shape, doubled.forward, doubled.adjoint, dtype=float)


class _Problem:
    """min ||A dx - r0||^2 + damp^2 ||dx||^2 for x = x0 + dx, in float64."""

    def __init__(
        self,
        A: MatrixLike,
        b: MatrixLike,
        damp: float,
        x0: MatrixLike,
        M: MatrixLike,
        *,
        embed: bool,
    ) -> None:
        b, x0 = np.atleast_1d(np.squeeze(b)), None if x0 is None else np.asanyarray(x0)
        self.is_complex = embed and any(np.iscomplexobj(each) for each in (A, b, x0, M))
        if self.is_complex:
            A, M = _real_equivalent("A", A), None if M is None else _real_equivalent("M", M)
            b, x0 = (
                v if v is None else arguments.contiguous(v, complex).view(float) for v in (b, x0)
            )
        require(is_real(damp) and damp >= 0, "damp must be a number, not negative")
        require(embed or x0 is None or (x0.dtype == np.float64 and x0.ndim == 1), "x0 is not plain")
        self.threads = default_threads()
        self.A = operand("A", A, np.float64, self.threads, adjoint=True)
        self.damp, (m, n) = damp, (self.A.operator.rows, self.A.operator.cols)
        self.b = vector("b", b, m, np.float64)
        self.b_norm = math.sqrt(inner(self.b, self.b))
        self.x0 = None if x0 is None else vector("x0", x0, n, np.float64)
        self.M = None if M is None else operand("M", M, np.float64, self.threads).operator
        require(self.M is None or self.M.rows == self.M.cols == n, f"M must have shape {(n, n)}")
        self.operator: Operator = self.A.operator
        if damp:
            self.operator = Damped(self.operator, np.full(n, float(damp)))

    def residual(self, x: Vector | None) -> tuple[Vector, Vector]:
        """The stacked residual of x, which is damped towards x0, and its gradient."""
        r = self.b.copy()
        if self.damp:
            pull = np.zeros(self.operator.cols) if self.x0 is None else self.damp * self.x0
            r = np.concatenate([r, pull])
        if x is None:
            return r, self.operator.multiply_adjoint(r)
        return r, self.operator.multiply_both(x, r, -1.0, 1.0)[0]

    def for_caller(self, x: Vector) -> Array:
        return x.view(complex) if self.is_complex else x

    def optimality(self, x: Vector) -> float:
        r, gradient = self.residual(x)
        r_norm, squares = math.sqrt(inner(r, r)), self.A.column_squares
        if not (r_norm and self.b_norm):
            return 0.0
        if squares is None:
            # One random product gives each column's norm roughly, and their typical share well.
            probe = np.abs(
                self.operator.multiply_adjoint(np.random.default_rng(0).standard_normal(len(r)))
            )
            shares = np.abs(gradient[probe > 0]) / probe[probe > 0]
            slope = float(np.median(shares)) * math.sqrt(len(shares)) if len(shares) else 0.0
        else:
            squares = squares + self.damp**2
            slope = math.sqrt(inner(gradient, gradient / np.where(squares > 0, squares, 1.0)))
        return min(slope / r_norm, r_norm / self.b_norm)


def _run(
    iteration: ClassicLSQR | ClassicLSMR,
    problem: _Problem,
    x: Callable[[], Vector],
    limit: float,
    callback: Callable[[Array], object] | None,
    show: bool,
) -> int:
    """Returns SciPy's `istop`."""

    def report() -> None:
        if show:
            print(
                f"{iteration.steps:6d}  ||r|| {iteration.residual:.3e}"
                f"  ||A'r|| {iteration.gradient_norm:.3e}"
                f"  ||A|| {iteration.a_norm:.1e}  cond(A) {iteration.condition:.1e}"
            )
        if callback is not None:
            callback(problem.for_caller(x()))

    drive(iteration, problem.A, math.ceil(limit), report if show or callback else None)
    if iteration.stop == Stop.BAD_PRECONDITIONER and problem.M is not None:
        raise ValueError("M is not positive definite")
    require(
        iteration.stop not in (Stop.DIVERGED, Stop.BAD_PRECONDITIONER),
        "A must be finite and of moderate size",
    )
    return iteration.code or (_OUT_OF_STEPS if iteration.steps and iteration.steps >= limit else 0)


def _tolerances(
    problem: _Problem, atol: float, btol: float, conlim: float, limit: Any
) -> dict[str, float]:
    require(
        is_real(atol, btol, limit) and (conlim == math.inf or is_real(conlim)),
        "tolerances must be numbers",
    )
    return {"atol": atol, "btol": btol, "conlim": conlim, "b_norm": problem.b_norm}


def _warn_if_poor(name: str, problem: _Problem, x: Array, tolerance: float) -> None:
    reached = problem.optimality(
        np.ascontiguousarray(x, complex if problem.is_complex else float).view(float)
    )
    if not reached <= max(min(1e4 * tolerance, 0.1), 30 * tolerance, 1e-6):
        warnings.warn(
            f"{name} reports success, but x is far from a minimiser (optimality {reached:.1e}):"
            " A is badly scaled or ill-conditioned. sparseopt.lstsq(A, b) scales it and checks its"
            " answer.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _for_scipys_answer(
    A: MatrixLike, b: MatrixLike, damp: float, x0: MatrixLike
) -> _Problem | None:
    try:
        return _Problem(A, b, damp, x0, None, embed=True)
    except Uncovered:
        return None


def _beyond_scipy(error: Uncovered) -> ValueError:
    return ValueError(f"with M or callback, {error}")


def lsqr(
    A: MatrixLike,
    b: MatrixLike,
    damp: float = 0.0,
    atol: float = 1e-6,
    btol: float = 1e-6,
    conlim: float = 1e8,
    iter_lim: int | None = None,
    show: bool = False,
    calc_var: bool = False,
    x0: MatrixLike = None,
    *,
    M: MatrixLike = None,
    callback: Callable[[Array], object] | None = None,
) -> tuple[Any, ...]:
    """LSQR, as `scipy.sparse.linalg.lsqr`.

    `M` applies an approximate inverse of ``A'A + damp^2 I``; the estimates of norms and of the
    condition number are then those of the preconditioned problem. `callback` receives each iterate.
    """
    extended = M is not None or callback is not None
    problem: _Problem | None
    try:
        require(extended or not show, "show is SciPy's")
        problem = solved = _Problem(A, b, damp, x0, M, embed=extended)
        require(extended or problem.b_norm, "b is zero")
        n = problem.operator.cols // (2 if problem.is_complex else 1)
        limit = 2 * n if iter_lim is None else iter_lim
        variance = np.zeros(problem.operator.cols)
        it = ClassicLSQR(
            problem.operator,
            problem.M,
            *problem.residual(problem.x0),
            _tolerances(problem, atol, btol, conlim, limit),
            variance if calc_var else None,
        )

        def x() -> Vector:
            return it.x.copy() if solved.x0 is None else solved.x0 + it.x

        code = _run(it, problem, x, limit, callback, show)
        moved = it.settled_squares if M is None else inner(it.x, it.x)
        misfit = it.residual**2 - damp**2 * moved
        answer: tuple[Any, ...] = (
            problem.for_caller(x()),
            code,
            it.steps,
            math.copysign(math.sqrt(abs(misfit)), misfit),
            it.residual,
            it.a_norm,
            it.condition,
            it.gradient_norm,
            it.x_norm,
            variance.reshape(n, -1).sum(axis=1),
        )
    except Uncovered as error:
        if extended:
            raise _beyond_scipy(error) from None
        answer = scipy_linalg.lsqr(A, b, damp, atol, btol, conlim, iter_lim, show, calc_var, x0)
        problem = _for_scipys_answer(A, b, damp, x0)
    if problem is not None and answer[1] in _SUCCESS:
        _warn_if_poor("lsqr", problem, answer[0], max(atol, btol))
    return answer


def lsmr(
    A: MatrixLike,
    b: MatrixLike,
    damp: float = 0.0,
    atol: float = 1e-6,
    btol: float = 1e-6,
    conlim: float = 1e8,
    maxiter: int | None = None,
    show: bool = False,
    x0: MatrixLike = None,
    *,
    M: MatrixLike = None,
    callback: Callable[[Array], object] | None = None,
) -> tuple[Any, ...]:
    """LSMR, as `scipy.sparse.linalg.lsmr`. `M` and `callback` are as for `lsqr`."""
    extended = M is not None or callback is not None
    problem: _Problem | None
    try:
        require(extended or not show, "show is SciPy's")
        problem = _Problem(A, b, damp, x0, M, embed=extended)
        if not problem.b_norm:
            require(extended, "b is zero")
            problem.x0 = None
        smaller = min(problem.A.operator.rows, problem.operator.cols)
        limit = smaller // (2 if problem.is_complex else 1) if maxiter is None else maxiter
        it = ClassicLSMR(
            problem.operator,
            problem.M,
            *problem.residual(problem.x0),
            _tolerances(problem, atol, btol, conlim, limit),
            damp,
        )
        if problem.x0 is not None:
            it.x[:] = problem.x0  # its test uses the norm of x itself
        code = _run(it, problem, it.x.copy, limit, callback, show)
        answer: tuple[Any, ...] = (
            problem.for_caller(it.x),
            code,
            it.steps,
            it.residual,
            it.gradient_norm,
            it.a_norm,
            it.condition,
            it.x_norm,
        )
    except Uncovered as error:
        if extended:
            raise _beyond_scipy(error) from None
        answer = scipy_linalg.lsmr(A, b, damp, atol, btol, conlim, maxiter, show, x0)
        problem = _for_scipys_answer(A, b, damp, x0)
    if problem is not None and answer[1] in _SUCCESS:
        _warn_if_poor("lsmr", problem, answer[0], max(atol, btol))
    return answer
