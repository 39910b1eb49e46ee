"""`minimize`."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ._input import arguments, matrices
from ._problems.base import largest_magnitude
from ._result import ConvergenceWarning
from ._smooth import directions, steps
from ._smooth.directions import Direction, Scaling
from ._smooth.loop import Ending, Loop
from ._smooth.newton import Newton
from ._smooth.objective import Objective, Point
from ._types import MatrixLike, Vector

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_METHODS = ("gradient", "heavy_ball", "nesterov", "cg", "bfgs", "lbfgs", "newton")

_MESSAGES = {
    Ending.CONVERGED: "The gradient's largest entry is {size:.1e}, within gtol.",
    Ending.MAX_ITERATIONS: "Ran out of iterations with a gradient of {size:.1e}. Raise maxiter, or"
    ' use "lbfgs" or "newton".',
    Ending.STALLED: "No step lowers f any further, with a gradient of {size:.1e}: f is noisy, not"
    " smooth, or at its rounding level here. Raise gtol.",
    Ending.UNBOUNDED: "f appears to be unbounded below: it kept falling as x grew without limit.",
    Ending.WRONG_GRADIENT: "The gradient does not match the function: differences of fun disagree"
    " with jac. Check jac, for instance with scipy.optimize.check_grad.",
    Ending.DIVERGED: "The iterates diverged: the fixed step is too long. Shorten it.",
    Ending.STOPPED: "The callback stopped the run.",
}


def _scaling(preconditioner: MatrixLike, objective: Objective, size: int) -> Scaling:
    if preconditioner is None:
        return lambda point, v: v
    varies = callable(preconditioner) and not matrices.is_operator(preconditioner)
    latest: list[Any] = [None, None]

    def apply(point: Point, v: Vector) -> Vector:
        if latest[1] is None or (varies and latest[0] is not point):
            M = preconditioner(point.x.copy(), *objective.args) if varies else preconditioner
            M = (
                M
                if sparse.issparse(M) or matrices.is_operator(M)
                else arguments.dense("preconditioner", M)
            )
            if M.shape not in ((size,), (size, size)):
                raise ValueError(
                    f"preconditioner must have shape {(size,)} or {(size, size)}; got {M.shape}"
                )
            latest[:] = point, M
        M = latest[1]
        return objective.vector("preconditioner", M * v if len(M.shape) == 1 else M @ v)

    return apply


def _stop_requested(
    callback: Callable[..., object] | None, result_type: type
) -> Callable[[Point], bool]:
    if callback is None:
        return lambda point: False
    if not callable(callback):
        raise TypeError(f"callback must be callable; got {callback!r}")
    wants_result = False
    with contextlib.suppress(ValueError):
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def ask(point: Point) -> bool:
        try:
            if wants_result:
                answer = callback(intermediate_result=result_type(x=point.x.copy(), fun=point.f))
            else:
                answer = callback(point.x.copy())
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return ask


def minimize(
    fun: Callable[..., Any],
    x0: MatrixLike,
    *,
    jac: Callable[..., Any] | bool,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    method: str = "lbfgs",
    maxiter: int | None = None,
    gtol: float | None = None,
    line_search: str | None = None,
    step: float | None = None,
    momentum: float = 0.9,
    beta: str = "polak_ribiere",
    memory: int = 10,
    preconditioner: MatrixLike = None,
    args: tuple[Any, ...] = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    bounds: None = None,
    constraints: Any = (),
) -> "OptimizeResult":
    """Find a local minimum of a large smooth function.

    It also serves as ``method=sparseopt.minimize`` in `scipy.optimize.minimize`, with the arguments
    below in `options`.

    Parameters
    ----------
    fun, x0, jac, hess, hessp, args, callback
        As in SciPy. `jac` is required; True means that `fun` returns ``(f, gradient)``.
    method : {"lbfgs", "bfgs", "cg", "newton", "gradient", "heavy_ball", "nesterov"}
        "newton" factors the sparse or dense matrix from `hess`, or runs truncated CG on an operator
        from `hess` or on `hessp`.
    maxiter : int, optional
        By default 15,000.
    gtol : float, optional
        Stop when no entry of the gradient is larger. By default `tol`, or else 1e-6.
    line_search : {"fixed", "armijo", "wolfe", "exact"}, optional
        By default "fixed" if `step` is given, "wolfe" for "cg" and the quasi-Newton methods, and
        "armijo" for the rest.
    step : float, optional
        The fixed step, or the first to try.
    momentum : float
        For "heavy_ball".
    beta : {"polak_ribiere", "fletcher_reeves", "hestenes_stiefel", "dai_yuan"}
        For "cg".
    memory : int
        The pairs that "lbfgs" keeps.
    preconditioner : optional
        An approximate inverse of the Hessian: a vector (its diagonal), a matrix, an operator, or a
        function of x that returns one of those.
    tol, bounds, constraints
        What SciPy passes to a custom method. There can be no bounds or constraints.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `status` is 0 (converged), 1 (out of iterations), 2 (stalled), 3 (unbounded), 4 (the
        gradient does not match), 5 (diverged) or 99 (stopped). From 1 to 5 there is also a
        `ConvergenceWarning`.
    """
    from scipy.optimize import OptimizeResult  # slow to import, and needed only here

    if bounds is not None or constraints:
        raise ValueError(
            "minimize takes no bounds or constraints; lstsq and minimize_quadratic take bounds"
        )
    x = np.atleast_1d(arguments.dense("x0", x0))
    if x.ndim != 1 or x.dtype.kind == "c" or not np.isfinite(x).all():
        raise ValueError(
            f"x0 must be a vector of finite real numbers; got {x.dtype} of shape {x.shape}"
        )
    objective = Objective(fun, jac, args if isinstance(args, tuple) else (args,), len(x))
    scaling = _scaling(preconditioner, objective, len(x))
    rule = _direction(method, scaling, len(x), hess, hessp, momentum, beta, memory)
    step = None if step is None else arguments.positive("step", step)
    search = line_search if line_search is not None else "fixed" if step else rule.search
    if arguments.choice("line_search", search, tuple(steps.SEARCHES)) == "fixed" and not step:
        raise ValueError('line_search="fixed" needs step')
    gtol = arguments.nonnegative(
        "gtol", next(each for each in (gtol, tol, 1e-6) if each is not None)
    )
    maxiter = 15_000 if maxiter is None else arguments.integer("maxiter", maxiter, 0)
    stop_requested = _stop_requested(callback, OptimizeResult)

    start = Point(objective, x.astype(np.float64))
    if not start.is_finite:
        raise ValueError("fun and jac must be finite at x0")
    loop = Loop(rule, search, step, start)
    ending = loop.run(gtol, maxiter, stop_requested)
    message = _MESSAGES[ending].format(size=largest_magnitude(loop.point.g))
    if ending not in (Ending.CONVERGED, Ending.STOPPED):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return OptimizeResult(  # type: ignore[call-arg]
        x=loop.point.x,
        fun=loop.point.f,
        jac=loop.point.g,
        nit=loop.iterations,
        nfev=objective.values,
        njev=objective.gradients,
        nhev=objective.hessians,
        status=int(ending),
        success=ending is Ending.CONVERGED,
        message=message,
    )


def _direction(
    method: str,
    scaling: Scaling,
    size: int,
    hess: Any,
    hessp: Any,
    momentum: float,
    beta: str,
    memory: int,
) -> Direction:
    arguments.choice("method", method, _METHODS)
    arguments.choice("beta", beta, tuple(directions.BETAS))
    memory = arguments.integer("memory", memory, 1)
    if not arguments.nonnegative("momentum", momentum) < 1:
        raise ValueError(f"momentum must be below 1; got {momentum!r}")
    resources = arguments.resources(None, None)
    if method == "newton":
        if not callable(hessp if hess is None else hess):
            raise TypeError('method="newton" needs a callable hess or hessp')
        return Newton(scaling, hess, hessp, resources)
    if method == "bfgs":
        resources.memory.require(32.0 * size * size, 'method="bfgs", unlike "lbfgs",')
        return directions.BFGS(scaling)
    if method == "lbfgs":
        return directions.LBFGS(scaling, memory)
    if method == "cg":
        return directions.ConjugateGradient(scaling, beta)
    if method == "heavy_ball":
        return directions.HeavyBall(scaling, momentum)
    return directions.Nesterov(scaling) if method == "nesterov" else Direction(scaling)
