"""The cause and the remedy for each way in which a solve can end."""

from ._driver.hidden_rows import HIDDEN_EQUATIONS
from ._driver.run import Run
from ._problems.least_squares import LeastSquaresProblem
from ._problems.square import SquareProblem
from ._result import Status

ILL_CONDITIONED = (
    "A is ill-conditioned, so x is less accurate than its residual suggests;"
    ' method="qr" is the most accurate route.'
)
BEYOND_QR = (
    "A is too ill-conditioned even for QR, so x is less accurate than its residual suggests;"
    " use damp, or drop nearly dependent columns."
)
HIDDEN_BY_HEAVY_ROWS = (
    "Some rows far outweigh the others, so x may be less accurate than its residual suggests;"
    ' lower their weights, or use preconditioner="auto" if you gave another.'
)
FAINT_ROWS = (
    "Beside the largest, some rows are too small for the tolerance to see, and x does not meet"
    " them; along a direction that only they fix, x is inaccurate. Bring the rows to like sizes."
)
FAINT_REGIONS = (
    "Some regions of unknowns are tied to the rest only faintly, so x may be less accurate there"
    " than its residual suggests; raise the smallest weights."
)
FAINT_MIXTURE = (
    "Some mixture of the fields is barely determined, so x may be less accurate than its residual"
    ' suggests; centre and scale any covariates, or use method="cholesky".'
)
SENSITIVE_NULL_SPACE = (
    "Which x has the least norm is sensitive to rounding here, as some columns of A are nearly"
    " dependent; A x is not affected."
)
HELD_BY_ROUNDING = (
    "A is so ill-conditioned that rounding x alone leaves about this residual, by any method."
    " x has settled and may still be of use; a larger rtol accepts it."
)
NEGATIVE_CURVATURE = (
    "The quadratic has no minimum: Q is indefinite, and d'Q d < 0 for the direction d in"
    " `certificate`. solve(Q, -q) finds a stationary point."
)
FALLS_ALONG_NULL_DIRECTION = (
    "The quadratic has no minimum: Q d = 0 to working precision and q'd < 0 for the direction d in"
    " `certificate`. Add bounds or a ridge term."
)
CONVEXITY_UNKNOWN = (
    "x is a stationary point, but Q could not be shown to be positive semidefinite, so it may be a"
    ' saddle. If Q is known to be, method="cg" skips that test.'
)
STEP_TOO_LONG = "The iterates diverged: a fixed step must be below 2 / (the largest eigenvalue)."


def reached(optimality: float, *, at_rounding_level: bool = False) -> str:
    remark = ", the level of rounding error for this problem" * at_rounding_level
    return f"Reached optimality {optimality:.1e}{remark}."


def on_uniqueness(problem: LeastSquaresProblem, full_rank: bool | None) -> str:
    """To follow the message of a converged run that did not ask for the minimum norm."""
    if problem.damp or not (full_rank is False or problem.has_empty_columns):
        return ""
    return (
        " A is rank deficient: A x is unique but x is not; min_norm=True gives the x of least norm."
    )


def _ending(status: Status) -> str:
    return status.value.replace("stopped", "was stopped")


def explain(status: Status, run: Run) -> str:
    if status is Status.CONVERGED:
        message = reached(run.best.optimality, at_rounding_level=not run.meets(run.best, run.rtol))
        return f"{message} {run.caveat}".strip()
    short = f"optimality {run.best.optimality:.1e}, above the tolerance {run.rtol:.1e}"
    if run.caveat is HIDDEN_EQUATIONS and status is not Status.INCONSISTENT:
        return f"The run {_ending(status)} at optimality {run.best.optimality:.1e}. {run.caveat}"
    if status is Status.STOPPED:
        return f"The callback stopped the run at {short}."
    if status is Status.INCONSISTENT:
        return (
            "The system is inconsistent: A is singular to working precision, and b has a part along"
            " the null vector in `certificate`. lstsq(A, b) finds the closest fit."
        )
    if run.overflowed:
        return "The solution is outside the range of its floating-point type. Rescale A or b."
    if status is Status.BREAKDOWN:
        return f'Broke down at {short}: {run.breakdown}. Check it, or use preconditioner="auto".'
    if status is Status.MAX_ITERATIONS:
        return (
            f"Ran out of iterations (maxiter={run.monitor.maxiter}) at {short}. Raise maxiter, pass"
            ' x0=result.x to go on, or leave method and preconditioner at "auto".'
        )
    if run.problem.single:
        return (
            f"Stalled at {short}: float32 cannot hold a better answer. Use float64, or raise rtol."
        )
    if run.caveat is HELD_BY_ROUNDING:
        return f"Stalled at {short}: {run.caveat}"
    if isinstance(run.problem, SquareProblem):
        return (
            f"Stalled at {short}: A is singular, or too ill-conditioned for this route. Try"
            ' lstsq(A, b), a larger rtol, or method="auto" if you named another.'
        )
    return (
        f"Stalled at {short}: rounding errors stop further progress, as A is too ill-conditioned"
        ' for this route. Try method="qr" or damp, or raise rtol.'
    )


def not_minimum_norm(status: Status) -> str:
    if status is Status.STALLED:
        cause = "the columns of A differ too much in size, or A is too ill-conditioned"
    else:
        cause = f"the run {_ending(status)}"
    return (
        f"x minimises the residual, but could not be confirmed as the minimiser of least norm:"
        f' {cause}. Pass min_norm=False if any minimiser will do, or try method="qr".'
    )
