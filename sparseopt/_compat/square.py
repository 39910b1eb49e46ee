"""`cg`, `minres` and `gmres` with SciPy's conventions."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg as scipy_linalg

from .._ext.cg import CG
from .._ext.classic import ClassicMINRES
from .._ext.gmres import GMRES
from .._ext.iteration import Stop
from .._ext.operators import LeftPreconditioned, Operator, Shifted
from .._ext.vectors import inner
from .._machine import default_threads
from .._result import ConvergenceWarning
from .._types import Array, MatrixLike
from .operands import (
    Operand,
    Uncovered,
    drive,
    is_real,
    operand,
    real_dtype,
    require,
    step_limit,
    vector,
)

Answer = tuple[Array, int]


class _System(NamedTuple):
    A: Operand
    M: Operator | None
    b: Array
    x0: Array | None
    b_norm: float

    def residual(self, x: Array | None) -> Array:
        r = self.b.copy()
        return r if x is None else self.A.operator.multiply(x, r, -1.0, 1.0)

    def plus_start(self, correction: Array) -> Array:
        return correction.copy() if self.x0 is None else self.x0 + correction


def _norm(v: Array) -> float:
    return math.sqrt(inner(v, v))


def _system(A: MatrixLike, b: MatrixLike, x0: MatrixLike, M: MatrixLike) -> _System:
    b = np.asanyarray(b)
    single = real_dtype("A", A) == real_dtype("b", b) == np.float32
    dtype, threads = np.float32 if single else np.float64, default_threads()
    require(M is not None or not hasattr(A, "psolve"), "A brings its own preconditioner")
    matrix = operand("A", A, dtype, threads)
    n = matrix.operator.cols
    inverse = None if M is None else operand("M", M, dtype, threads).operator
    for each in (matrix.operator, inverse or matrix.operator):
        require(each.rows == each.cols == n, "A and M must be square and of one size")
    b = vector("b", b, n, dtype)
    b_norm = _norm(b)
    require(1e-100 < b_norm < 1e100, "b is zero or extreme")
    if isinstance(x0, str):
        require(x0 == "Mb", "x0 must be a vector or 'Mb'")
        x0 = b if inverse is None else inverse.multiply(b)
    x0 = None if x0 is None else vector("x0", x0, n, dtype)
    return _System(matrix, inverse, b, x0 if x0 is not None and x0.any() else None, b_norm)


def _warn_if_poor(name: str, relative_residual: float, tolerance: float, margin: float) -> None:
    """The solver's own test has passed; say so if the true residual is plainly not small."""
    if not relative_residual <= max(min(margin * tolerance, 0.3), 3 * tolerance, 1e-6):
        warnings.warn(
            f"{name} reports success, but ||b - A x|| / ||b|| is {relative_residual:.1e} for a"
            f" tolerance of {tolerance:.1e}. sparseopt.solve(A, b) tests the true residual.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _scipys_residual(
    A: MatrixLike, b: MatrixLike, x: Array, shift: float = 0.0
) -> tuple[float, float]:
    """||r|| / ||b|| and ||b||, for an answer that came from SciPy."""
    b = np.ravel(b)
    b_norm = float(np.linalg.norm(b))
    r = b - scipy_linalg.aslinearoperator(A).matvec(x).ravel() + shift * x
    return float(np.linalg.norm(r)) / b_norm if b_norm else 0.0, b_norm or 1.0


def cg(
    A: MatrixLike,
    b: MatrixLike,
    x0: MatrixLike = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callable[[Array], object] | None = None,
) -> Answer:
    """Conjugate gradients, as `scipy.sparse.linalg.cg`. Returns ``(x, info)``."""
    try:
        require(is_real(rtol, atol) and atol >= 0, "rtol and atol must be numbers")
        system = _system(A, b, x0, M)
        limit = step_limit("maxiter", maxiter, 10 * len(system.b))
        goal, r, b_norm = max(atol, rtol * system.b_norm), system.residual(system.x0), system.b_norm
        if _norm(r) < goal:
            return system.plus_start(np.zeros_like(r)), 0
        iteration = CG(system.A.operator, system.M, r, guarded=False)
        iteration.residual_goal = math.nextafter(goal, -1)
        x = system.plus_start(iteration.x)

        def report() -> None:
            x[:] = system.plus_start(iteration.x)  # SciPy, too, shows one array throughout
            assert callback is not None
            callback(x)

        drive(iteration, system.A, limit, report if callback else None)
        x = system.plus_start(iteration.x)
        # SciPy tests before each step, so never after the last that it is allowed.
        info = 0 if iteration.residual < goal and iteration.steps < limit else limit
        relative = 0.0 if info else _norm(system.residual(x)) / b_norm
    except Uncovered:
        x, info = scipy_linalg.cg(
            A, b, x0, rtol=rtol, atol=atol, maxiter=maxiter, M=M, callback=callback
        )
        relative, b_norm = _scipys_residual(A, b, x)
    if info == 0 and maxiter != 0:
        _warn_if_poor("cg", relative, max(rtol, atol / b_norm), 100)
    return x, info


def minres(
    A: MatrixLike,
    b: MatrixLike,
    x0: MatrixLike = None,
    *,
    rtol: float = 1e-5,
    shift: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callable[[Array], object] | None = None,
    show: bool = False,
    check: bool = False,
) -> Answer:
    """MINRES, as `scipy.sparse.linalg.minres`. Returns ``(x, info)``."""
    try:
        require(is_real(rtol, shift) and not show and not check, "show and check are SciPy's")
        system = _system(A, b, x0, M)
        require(system.b.dtype == np.float64, "the type that float32 gives depends on the release")
        limit = step_limit("maxiter", maxiter, 5 * len(system.b))
        operator = Shifted(system.A.operator, shift) if shift else system.A.operator
        # SciPy leaves the shift out of the first residual; the warning below tells of it.
        iteration = ClassicMINRES(operator, system.M, system.residual(system.x0), rtol)
        require(iteration.stop in (Stop.RUNNING, Stop.EXHAUSTED), "M is not positive definite")
        x = iteration.x
        x[:] = system.plus_start(x)  # its tests use the norm of x itself
        report = None if callback is None else lambda: callback(x.copy())
        drive(iteration, system.A, limit, report)
        if iteration.stop == Stop.BAD_PRECONDITIONER:
            raise ValueError("non-symmetric matrix, or M is not positive definite")
        failed = iteration.stop == Stop.DIVERGED or (
            iteration.steps >= limit and iteration.code != 1
        )
        info = limit if failed else 0
        relative = _norm(operator.multiply(x, system.b.copy(), -1.0, 1.0)) / system.b_norm
    except Uncovered:
        x, info = scipy_linalg.minres(
            A,
            b,
            x0,
            rtol=rtol,
            shift=shift,
            maxiter=maxiter,
            M=M,
            callback=callback,
            show=show,
            check=check,
        )
        relative = _scipys_residual(A, b, x, shift)[0]
    if info == 0 and maxiter != 0:
        _warn_if_poor("minres", relative, rtol, 1000)
    return x, info


def gmres(
    A: MatrixLike,
    b: MatrixLike,
    x0: MatrixLike = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callable[[Any], object] | None = None,
    callback_type: Any = None,
) -> Answer:
    """Restarted GMRES, as `scipy.sparse.linalg.gmres`. Returns ``(x, info)``."""
    try:
        require(is_real(rtol, atol) and atol >= 0, "rtol and atol must be numbers")
        require(callback_type in (None, "x", "pr_norm", "legacy"), "unknown callback_type")
        system = _system(A, b, x0, M)
        n = len(system.b)
        length, limit = (
            min(step_limit("restart", restart, 20), n),
            step_limit("maxiter", maxiter, 10 * n),
        )
        if callback is not None and callback_type is None:
            warnings.warn(
                "gmres was called without specifying `callback_type`, whose default SciPy will"
                " change. Pass 'pr_norm', 'x', or 'legacy' for the present behaviour.",
                DeprecationWarning,
                stacklevel=2,
            )
        kind = None if callback is None else callback_type or "legacy"
        return _gmres(system, max(atol, rtol * system.b_norm), length, limit, callback, kind)
    except Uncovered:
        return scipy_linalg.gmres(
            A,
            b,
            x0,
            rtol=rtol,
            atol=atol,
            restart=restart,
            maxiter=maxiter,
            M=M,
            callback=callback,
            callback_type=callback_type,
        )


def _gmres(
    system: _System, goal: float, length: int, limit: int, callback: Any, kind: str | None
) -> Answer:
    """`limit` counts cycles, but steps with a "legacy" callback."""
    A, M = system.A, system.M
    r = system.residual(system.x0)
    x, r_norm = system.plus_start(np.zeros_like(r)), _norm(r)
    if r_norm < goal or r_norm == 0:
        return x, 0

    def preconditioned(v: Array) -> Array:
        return v if M is None else M.multiply(v)

    start = preconditioned(r)
    operator = A.operator if M is None else LeftPreconditioned(M, A.operator)
    iteration = GMRES(operator, None, start, length, restarts=False)
    # A cycle sees only M r. Its goal is the reduction that the true residual still needs, and at
    # most `caution`, which falls each time that reaching the goal was not enough.
    caution, eps = 1.0, float(np.finfo(x.dtype).eps)
    seen = _norm(start)
    b_seen = seen if system.x0 is None else _norm(preconditioned(system.b))
    iteration.residual_goal = b_seen * min(1.0, goal / system.b_norm)
    each_step = kind in ("legacy", "pr_norm")
    report = (
        (lambda: callback(x.dtype.type(iteration.residual / system.b_norm))) if each_step else None
    )
    for _ in range(limit):
        drive(iteration, A, limit if kind == "legacy" else iteration.steps + length, report)
        x += iteration.iterate()
        r = system.residual(x)
        r_norm = _norm(r)
        if kind == "x":
            callback(x)
        if kind == "legacy" and iteration.steps >= limit:
            break
        if not goal < r_norm < math.inf or iteration.stop == Stop.DIVERGED:
            break
        before, start = seen, preconditioned(r)
        seen = _norm(start)
        if seen == 0 or (iteration.invariant and seen > before / 2):
            break  # A or M is singular, and the Krylov space holds nothing better
        reached = iteration.residual <= iteration.residual_goal
        caution = max(eps, caution / 4) if reached else min(1.0, 1.5 * caution)
        iteration.residual_goal = iteration.residual * min(caution, goal / r_norm)
        iteration.start(start)
    return x, 0 if r_norm <= goal else limit
