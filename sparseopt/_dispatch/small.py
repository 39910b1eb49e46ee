"""Factors a small problem without planning, which would take longer than the solve.

Only an answer that is plainly good is returned. In every other case the dispatcher takes the
problem over, with whatever has been formed, ordered and factored here.
"""

import math

import numpy as np
from numpy.linalg import LinAlgError

from .. import _messages
from .._direct import dense_qr
from .._problems.base import SAFE_RANGE, Check, Problem
from .._problems.least_squares import LeastSquaresProblem
from .._problems.sources import BYTES_PER_FORMED_ENTRY, Source
from .._problems.square import SquareProblem
from .._result import Plan, Result, Status
from .._routes.base import Refined
from .._routes.cholesky import NormalCholesky
from .._routes.qr import dense_qr_route
from .._routes.square import cholesky_route
from .._types import Vector
from . import costs, planner, policy

MOST_ENTRIES = 25_000  # nonzeros, rows and columns
MOST_MEMORY = 1e7  # that anything below can need
_MOST_STEPS = 4


def solve(problem: Problem, b: Vector, rtol: float, atol: float, exponent: int) -> Result | None:
    """For float64 and stored entries. The caller's residual is that of b times 2^exponent."""
    is_rescaled = not isinstance(problem.exponents, int) or problem.exponents or problem.negated
    b_norm = problem.image_norm(b)
    if is_rescaled or abs(exponent) > 100 or not 1 / SAFE_RANGE < b_norm < SAFE_RANGE:
        return None
    check = problem.check(None, b, b_norm)
    if not check.optimality or (route := _route(problem)) is None:
        return None
    rtol, history = max(rtol, atol / b_norm), [check.optimality]
    least_steps = route.least_steps(rtol)
    for step in range(1, _MOST_STEPS + 1):
        x = route.correction(check)
        check = problem.check(x if step == 1 else x + check.x, b, b_norm)
        history.append(check.optimality)
        if not check.is_sound(b_norm):
            break
        if step >= least_steps and check.optimality <= rtol:
            return _result(problem, route, check, history, exponent)
    return None


def _route(problem: Problem) -> Refined | None:
    try:
        if isinstance(problem, SquareProblem):
            if problem.not_definite or not _prepare_cholesky(problem):
                return None
            return cholesky_route(problem.cholesky, single=False)
        assert isinstance(problem, LeastSquaresProblem)
        if costs.dense_qr_work(problem.height, problem.shape[1]) < policy.NEGLIGIBLE_WORK:
            return dense_qr_route(problem, min_norm=False)
        if not _prepare_cholesky(problem):
            return None
        route = NormalCholesky(problem, problem.cholesky, min_norm=False)
    except LinAlgError:
        return None
    return None if route.blind_below else route


def _unordered(source: Source) -> costs.Unordered:
    return costs.unordered_factor(source.size, source.bandwidth, source.reach)


def _prepare_cholesky(problem: Problem) -> bool:
    """Give `problem.cholesky` its cheaper back end, unless both are too dear."""
    source = problem.source
    assert source is not None
    if source.dense_row_count:
        return False
    allowed = policy.SMALL_WORK - costs.FORM_PER_PAIR * source.pairs
    unordered = _unordered(source)
    entries = min(source.entries, problem.nonzeros + source.size)
    if costs.least_ordered_work(source.size, entries) < min(unordered.work, allowed):
        cost = costs.FACTOR["built-in"]
        allowed_now = min(unordered.work, allowed)
        if problem.cholesky.order(allowed_now / cost.per_flop, allowed_now / cost.per_entry):
            problem.cholesky.prepare("built-in")
            return True
    if unordered.work < allowed:
        problem.cholesky.prepare(unordered.backend)
    return unordered.work < allowed


def _result(
    problem: Problem, route: Refined, check: Check, history: list[float], exponent: int
) -> Result:
    message = _messages.reached(check.optimality)
    if isinstance(problem, LeastSquaresProblem):
        message += _messages.on_uniqueness(problem, route.full_rank)
    return Result(
        x=check.x,
        converged=True,
        status=Status.CONVERGED,
        message=message,
        method=route.method,
        preconditioner=None,
        iterations=len(history) - 1,
        residual_norm=math.ldexp(check.misfit, exponent),
        optimality=check.optimality,
        history=np.array(history),
        plan=_plan(problem, route),
        routes=((0, route.label),),
    )


def _plan(problem: Problem, route: Refined) -> Plan:
    source, rows, cols = problem.source, problem.height, problem.shape[1]
    assert source is not None
    if source.cholesky is None:
        memory = dense_qr.memory(rows, cols)
    else:
        factor = source.cholesky.analysis or _unordered(source)
        memory = costs.vector_memory(rows, cols, problem.nonzeros)
        memory += BYTES_PER_FORMED_ENTRY * source.entries + 12 * factor.entries
    steps = planner.introduction(problem), planner.choice(route, "the problem is small")
    return Plan(route.method, None, route.backend, steps, planner.shown(problem, memory))
