"""`diagnose`: how good is an x, whoever computed it?"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import aslinearoperator

from ._input import arguments, matrices
from ._input.units import Units
from ._least_squares import LeastSquares, lstsq
from ._matrix import Compressed
from ._problems.least_squares import LeastSquaresProblem
from ._result import ConvergenceWarning
from ._types import EPS, Array, MatrixLike, VectorMap


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """Two measurements and three estimates.

    Attributes
    ----------
    optimality, residual_norm
        As in `Result`, computed afresh.
    backward_error_estimate
        The least relative change to A that makes x an exact minimiser (Karlson and Waldén, 1997).
    condition_estimate
        The largest singular value of A over the least nonzero one. It errs on the low side.
    error_bound_estimate
        A bound on ``||x - x*|| / ||x*||`` for the nearest minimiser x*, were that estimate exact.
    """

    optimality: float
    residual_norm: float
    backward_error_estimate: float
    condition_estimate: float
    error_bound_estimate: float

    def __repr__(self) -> str:
        return (
            f"optimality        {self.optimality:.1e}\n"
            f"residual norm     {self.residual_norm:.6g}\n"
            f"backward error    {self.backward_error_estimate:.1e} (estimate)\n"
            f"condition number  {self.condition_estimate:.1e} (estimate)\n"
            f"relative error    at most {self.error_bound_estimate:.1e} (estimate)"
        )


def _norm(vector: Array) -> float:
    return float(linalg.norm(vector, check_finite=False))  # scaled against overflow


def _unit(vector: Array) -> Array:
    return vector / (_norm(vector) or 1.0)


def _largest_gain(there: VectorMap, back: VectorMap, size: int, rounds: int) -> float:
    """The norm of `there`, whose adjoint is `back`, by the power method."""
    v, gain = _unit(np.random.default_rng(0).standard_normal(size)), 0.0
    for _ in range(rounds):
        v = back(_unit(there(v)))
        previous, gain, v = gain, _norm(v), _unit(v)
        if gain <= 1.01 * previous:
            break
    return gain


def _pseudo_inverse(A: Any) -> Callable[[Array], Array]:
    solver = LeastSquares(A, min_norm=True)
    return lambda b: solver.solve(b).x


def _measure(given: matrices.Input, b: Array, x: Array) -> tuple[float, float]:
    dtype = np.result_type(given.dtype, b.dtype, x.dtype, np.float64)
    A = matrices.real_form("A", given, as_complex=dtype.kind == "c")
    problem = LeastSquaresProblem(A, 0.0, arguments.resources(None, None))
    units = Units(b, dtype, problem, keeps_fill=True)
    check = problem.check(units.x_from_caller(x), units.b, problem.norm(units.b))
    return check.optimality, units.norm_for_caller(check.misfit)


def diagnose(A: MatrixLike, b: MatrixLike, x: MatrixLike) -> Diagnosis:
    """Judge `x` as a solution of ``min ||A x - b||``, or of ``A x = b``.

    The estimates cost several solves with `A` and its transpose.
    """
    given = matrices.read("A", A)
    b = arguments.vector("b", b, given.shape[0], "rows of A").ravel()
    x = arguments.vector("x", x, given.shape[1], "columns of A").ravel()
    optimality, residual_norm = _measure(given, b, x)

    double = np.promote_types(given.dtype, np.float64)
    A = (
        given.content.to_scipy().astype(double)
        if isinstance(given.content, Compressed)
        else given.content
    )
    adjoint = A.T.conj() if isinstance(given.content, Compressed) else A.H
    operator = aslinearoperator(A)
    largest = _largest_gain(operator.matvec, operator.rmatvec, given.shape[1], 30)
    if largest == 0:
        return Diagnosis(optimality, residual_norm, 0.0, 1.0, 0.0)
    r = b - operator.matvec(x.astype(np.promote_types(x.dtype, double)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        inverse_gain = _largest_gain(
            _pseudo_inverse(A), _pseudo_inverse(adjoint), given.shape[0], 4
        )
        backward = _backward_error(A, operator, r, _norm(x)) / largest
    condition = max(largest * inverse_gain, 1.0)
    bound = _error_bound(operator, b, r, largest * _norm(x), condition)
    return Diagnosis(optimality, residual_norm, backward, condition, bound)


def _backward_error(A: Any, operator: Any, r: Array, x_norm: float) -> float:
    """||(A'A + eta^2 I)^-1/2 A'r|| / ||x|| with eta = ||r|| / ||x||: one damped solve."""
    direction = _unit(r)
    eta = _norm(r) / x_norm if x_norm else math.inf
    if eta == math.inf or eta == 0:
        return _norm(operator.rmatvec(direction))
    # A tolerance relative to the gradient, which may itself be tiny.
    y = lstsq(A, direction, damp=eta, min_norm=False, rtol=1e-14).x
    return eta * math.hypot(_norm(operator.matvec(y)), eta * _norm(y))


def _error_bound(operator: Any, b: Array, r: Array, x_size: float, condition: float) -> float:
    """c^2 ||A'r|| / ||A'b||, or c ||r|| / ||A x*|| if smaller; r is known only to rounding."""
    b_norm, r_norm = _norm(b), _norm(r)
    pull = _norm(operator.rmatvec(_unit(b)))
    if pull == 0:
        return math.inf if x_size and _norm(b - r) else 0.0
    residual = r_norm / b_norm
    noise = EPS * (1 + x_size / b_norm)
    gradient = _norm(operator.rmatvec(_unit(r))) / pull * residual
    bound = condition * (condition * (gradient + EPS * residual) + noise)
    if residual < 1:  # ||A x*||^2 >= ||b||^2 - ||r||^2
        bound = min(bound, condition * (residual + noise) / math.sqrt(1 - residual**2))
    return bound
