"""`lsq_linear` and `nnls` with SciPy's conventions."""

import inspect
import warnings
from typing import Any

import numpy as np
import scipy.optimize
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from .._input import arguments, matrices
from .._input.bounds import Bounds, read_bounds
from .._least_squares import lstsq
from .._matrix import Compressed
from .._result import ConvergenceWarning, Result, Status
from .._types import EPS, Array, MatrixLike

_NOT_GIVEN: Any = object()

LAWSON_HANSON_UP_TO = 100_000  # entries


def _in_double(A: MatrixLike) -> MatrixLike:
    if matrices.is_operator(A):
        return A
    A = A if sparse.issparse(A) else arguments.dense("A", A)
    if A.dtype.kind == "c":
        raise ValueError("A must be real")
    return A if sparse.issparse(A) else A.astype(np.float64, copy=False)


def _quietly(A: MatrixLike, b: Array, **options: Any) -> Result:
    """These functions report a failure by a status or an exception, never by a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return lstsq(A, b, **options)


def _check_scipys_options(lsq_solver: Any, lsmr_tol: Any, lsmr_maxiter: Any, verbose: Any) -> None:
    # Programs and tests match these messages, so SciPy itself words them.
    scipy.optimize.lsq_linear(
        np.ones((1, 1)),
        np.ones(1),
        lsq_solver=lsq_solver,
        lsmr_tol=lsmr_tol,
        lsmr_maxiter=lsmr_maxiter,
    )
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2; got {verbose!r}")


def lsq_linear(
    A: MatrixLike,
    b: MatrixLike,
    bounds: MatrixLike = (-np.inf, np.inf),
    method: str = "trf",
    tol: float = 1e-10,
    lsq_solver: str | None = None,
    lsmr_tol: float | str | None = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
) -> OptimizeResult:
    """Least squares with bounds, as `scipy.optimize.lsq_linear`.

    `method`, `lsq_solver`, `lsmr_tol` and `lsmr_maxiter` are checked and otherwise ignored. `tol`
    is the `rtol` of `sparseopt.lstsq`. `max_iter` and `nit` count changes of the feasible iterate.
    """
    arguments.choice("method", method, ("trf", "bvls"))
    _check_scipys_options(lsq_solver, lsmr_tol, lsmr_maxiter, verbose)
    limit = None if max_iter is None else arguments.integer("max_iter", max_iter, 1)
    A = _in_double(A if sparse.issparse(A) or matrices.is_operator(A) else np.atleast_2d(A))
    b = np.atleast_1d(arguments.dense("b", b))
    if b.ndim != 1 or b.dtype.kind == "c" or len(A.shape) != 2:
        raise ValueError("A must be a matrix, and b a real vector")
    b, n = b.astype(np.float64), A.shape[1]
    box = read_bounds(bounds, n) or Bounds(np.full(n, -np.inf), np.full(n, np.inf))
    result = free = _quietly(A, b, min_norm=True, rtol=tol / 100)
    changes = _Changes(limit)
    is_inside = np.array_equal(box.clip(free.x), free.x)
    is_inside &= free.converged
    if not is_inside:
        result = _quietly(A, b, bounds=box, rtol=tol / 100, callback=changes)

    operator = aslinearoperator(A)
    r = operator.matvec(result.x) - b
    gradient = operator.rmatvec(r)
    at_lo, at_hi = result.x <= box.lo, result.x >= box.hi
    projected = np.where((at_lo & (gradient > 0)) | (at_hi & (gradient < 0)), 0.0, gradient)
    success = result.converged or result.optimality <= tol
    out_of_steps = result.status in (Status.STOPPED, Status.MAX_ITERATIONS)
    answer = OptimizeResult(  # type: ignore[call-arg]
        x=result.x,
        fun=r,
        cost=float(r @ r) / 2,
        optimality=float(np.abs(projected).max(initial=0.0)),
        active_mask=np.where(at_lo, -1, at_hi.astype(int)),
        unbounded_sol=(free.x, free.residual_norm),
        nit=changes.count,
        status=(3 if is_inside else 1) if success else 0 if out_of_steps else -1,
        message=f"Reached max_iter={limit}." if result.status is Status.STOPPED else result.message,
        success=success,
    )
    if verbose:
        print(*([result.plan] if verbose == 2 else []), answer.message, sep="\n")
        print(f"Cost {answer.cost:.4e}, optimality {answer.optimality:.2e}, {answer.nit} changes.")
    return answer


class _Changes:
    """A callback that counts distinct iterates, and stops after `limit` of them."""

    def __init__(self, limit: int | None) -> None:
        self._limit, self._last, self.count = limit, np.empty(0), 0

    def __call__(self, x: Array) -> bool:
        self.count += not np.array_equal(x, self._last)
        self._last = x
        return self._limit is not None and self.count >= self._limit


def _lawson_hanson(A: MatrixLike, b: Array, limit: int | None) -> Array | None:
    """SciPy's answer to a small problem, to be checked and if need be corrected.

    Where the minimiser is not unique, programs rely on the sparse one that its method finds.
    """
    if matrices.is_operator(A) or len(A.shape) != 2 or A.shape[0] != len(b):
        return None
    if not 0 < A.shape[0] * A.shape[1] <= LAWSON_HANSON_UP_TO:
        return None
    if sparse.issparse(A):
        stored = matrices.read("A", A).content
        assert isinstance(stored, Compressed)
        A = matrices.ready_for_products("A", stored, 1).to_scipy().toarray()
    try:
        x = scipy.optimize.nnls(A, b, maxiter=limit)[0]
    except RuntimeError:
        if limit:
            raise
        return None
    return x if np.isfinite(x).all() else None


def nnls(
    A: MatrixLike, b: MatrixLike, *, maxiter: int | None = None, atol: Any = _NOT_GIVEN
) -> tuple[Array, float]:
    """Non-negative least squares, as `scipy.optimize.nnls`. Returns x and ``||A x - b||``.

    Raises `RuntimeError` if it has not converged after `maxiter` changes of the iterate.
    """
    if atol is not _NOT_GIVEN:
        if "atol" not in inspect.signature(scipy.optimize.nnls).parameters:
            raise TypeError("nnls() got an unexpected keyword argument 'atol'")
        warnings.warn(
            "Of the arguments of nnls, {'atol'} has no effect.", DeprecationWarning, stacklevel=2
        )
    b = arguments.dense("b", b)
    if b.dtype.kind == "c" or b.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"Expected a 1D array of real numbers, or one column, for b; got shape {b.shape}"
        )
    limit = arguments.integer("maxiter", maxiter, 1) if maxiter else None
    A, b = _in_double(A), b.astype(np.float64).ravel()
    start = _lawson_hanson(A, b, limit)
    changes = _Changes(limit) if limit and start is None else None
    result = _quietly(A, b, bounds=(0, np.inf), x0=start, rtol=1e-12, callback=changes)
    if result.status is Status.STOPPED and result.optimality > 1e-10:
        raise RuntimeError(f"Maximum number of iterations reached (maxiter={limit}).")
    if not (result.converged or result.optimality <= 1e-10):
        raise RuntimeError(result.message)
    if start is None and 0 < result.residual_norm <= 1e-12 * np.hypot.reduce(b, initial=0.0):
        # SciPy leaves only rounding in an exact fit.
        closer = _quietly(A, b, bounds=(0, np.inf), x0=result.x, rtol=2 * EPS, maxiter=50)
        result = closer if closer.residual_norm < result.residual_norm else result
    is_noise = result.residual_norm <= 2 * EPS * np.abs(b).max(initial=0.0)
    return result.x, 0.0 if is_noise else result.residual_norm
