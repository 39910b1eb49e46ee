"""Finds out why a square system was not solved."""

from .._ext.vectors import inner
from .._problems.curvature import null_direction
from .._problems.square import SquareProblem
from .._types import Array
from .run import Run


def has_done_better(run: Run, least_residual: float) -> bool:
    """Whether the best x refutes a claim that no residual is below `least_residual`."""
    return run.best.residual_norm + run.problem.eps * run.best.size < 0.5 * least_residual


def mend_certificate(run: Run) -> None:
    """A d with A'd = 0 has no part along A x. Beside large equations, the little that rounding
    leaves of one can turn the sign of d'b."""
    if (d := run.certificate) is None or inner(d, run.b) > 0:
        return
    image = run.problem.operator.multiply(run.best.x)
    if squares := inner(image, image):
        d = d - inner(d, image) / squares * image
        run.certificate = d / run.problem.norm(d)


def proves_inconsistent(run: Run, suspects: list[Array], *, by_cg: bool) -> bool:
    """Whether a suspect is a null vector along which b has a part above the tolerance."""
    if not isinstance(run.problem, SquareProblem):
        return False
    for suspect in suspects:
        d = null_direction(run.problem, suspect, run.b, run.rtol * run.b_norm, by_cg=by_cg)
        if d is not None and not has_done_better(run, inner(d, run.b)):
            run.certificate = d
            if run.best.size > 1e6 * run.b_norm:  # mostly a multiple of that vector
                run.start_from(None)
            return True
    return False
