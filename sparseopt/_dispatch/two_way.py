"""Whether multigrid is kept for an unsymmetric matrix, once the policy has chosen it."""

import math
from collections.abc import Callable

from .._driver.krylov import Watch
from .._problems.square import SquareProblem
from .._routes.iterative import Iterative
from .._routes.two_way import is_well_conditioned, two_way_inverse
from . import approximate_costs, policy
from .costs import Estimates, Kind
from .graph_shapes import expands_quickly
from .planner import Unsuitable

_FIRST_LOOK = 24  # steps; the first residuals of BiCGSTAB rise and fall
_SLOW_FROM = 200  # steps still needed
_PRECAUTION = 4.0  # times the cycle's work


def route_for(
    problem: SquareProblem, known: Estimates, recurrence: str, *, is_named: bool
) -> Iterative:
    """Sets `problem.failed_trial`."""
    assert problem.matrix is not None
    if not is_named and expands_quickly(problem.matrix.standard()):
        raise Unsuitable("Multigrid would gain little on a graph that is crossed in a few hops.")
    M, detail = two_way_inverse(problem, approximate_costs.renumbered_memory(Kind.TWO_WAY, known))
    if not is_named and (problem.has_faint_regions or not is_well_conditioned(problem, M)):
        problem.failed_trial = True
        raise Unsuitable("Multigrid was slow in a trial, or showed A to be ill-conditioned.")
    return Iterative(recurrence, M, "multigrid", detail)


def budget_for_cycle(known: Estimates) -> float:
    """It admits the cycle, and whatever is cheaper."""
    return math.nextafter(policy.least_work(known, policy.TWO_WAY), math.inf)


def precaution_budget(known: Estimates) -> float:
    """What LU may cost after a failed trial, although Jacobi may be quicker."""
    return _PRECAUTION * budget_for_cycle(known)


def watch(leave: Callable[[int, float], None]) -> Watch:
    def should_leave(taken: int, needed: float) -> bool:
        if is_slow := needed > _SLOW_FROM:
            leave(taken, needed)
        return is_slow

    return Watch(_FIRST_LOOK, should_leave)
