"""Finds out why a square system was not solved."""

from .._problems.square import SquareProblem
from .._types import Array
from .run import Run


def proves_inconsistent(run: Run, suspects: list[Array], *, by_cg: bool) -> bool:
    """Whether a suspect is a null vector along which b has a part above the tolerance."""
    if not isinstance(run.problem, SquareProblem):
        return False
    for suspect in suspects:
        run.certificate = run.problem.null_direction(
            suspect, run.b, run.rtol * run.b_norm, by_cg=by_cg
        )
        if run.certificate is not None:
            if run.best.size > 1e6 * run.b_norm:  # mostly a multiple of that vector
                run.start_from(None)
            return True
    return False
