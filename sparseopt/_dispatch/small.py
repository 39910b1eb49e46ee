"""Factors a small problem without planning, which would take longer than the solve.

Only an answer that is plainly good is returned. In every other case the dispatcher takes the
problem over, with whatever has been formed, ordered and factored here.
"""

import math

import numpy as np
from numpy.linalg import LinAlgError

from .. import _messages
from .._direct import dense_qr
from .._direct.backend import Analysis, Factor
from .._driver.hidden_rows import FAR_OFF_BOUNDS
from .._ext.envelope import NormalEnvelope
from .._ext.row_weights import squares_in
from .._ext.vectors import extremes, reciprocals
from .._problems.base import SAFE_RANGE, Check, Problem, held, vector_memory
from .._problems.least_squares import LeastSquaresProblem
from .._problems.sources import BYTES_PER_FORMED_ENTRY, Source
from .._problems.square import SquareProblem
from .._result import Plan, Result, Status
from .._routes.base import Refined
from .._routes.cholesky import NormalCholesky
from .._routes.qr import dense_qr_route
from .._routes.square import cholesky_route
from .._types import Vector
from . import costs, direct_costs, planner, policy

MOST_ENTRIES = 25_000  # nonzeros, rows and columns
MOST_MEMORY = 16e6  # that such a problem can need
_MOST_STEPS = 4
_HUGE_FROM = 1e8  # of x, in units of b over the largest diagonal entry
_MOST_PAIRS = 8  # of A'A for each nonzero; longer rows are summed faster by `Gram`
_DENSE_ROWS_KEPT_UP_TO = 500  # unknowns; even a full factor is then quick
_WORK_OF_SETTING_APART = 5e5
_THIN, _THICK = costs.FACTOR["up-looking"], costs.FACTOR["built-in"]


def solve(problem: Problem, b: Vector, rtol: float, atol: float, exponent: int) -> Result | None:
    """For float64 and stored entries. The caller's residual is that of b times 2^exponent."""
    is_rescaled = not isinstance(problem.exponents, int) or problem.exponents or problem.negated
    b_norm = problem.image_norm(b)
    if is_rescaled or abs(exponent) > 100 or not 1 / SAFE_RANGE < b_norm < SAFE_RANGE:
        return None
    if problem.without_fill(b)[1]:
        return None
    start = problem.check(None, b, b_norm)
    try:
        if not start.optimality or (factored := _factored(problem)) is None:
            return None
    except (LinAlgError, MemoryError):
        return None
    route, memory = factored
    if (checks := _refined(problem, route, start, b, max(rtol, atol / b_norm))) is None:
        return None
    last = checks[-1]
    if isinstance(problem, SquareProblem) and _may_be_blown_up(problem, last, b, b_norm):
        return None
    message = _messages.reached(last.optimality)
    if isinstance(problem, LeastSquaresProblem):
        message += _messages.on_uniqueness(problem, route.full_rank)
    steps = planner.introduction(problem), planner.choice(route, "the problem is small")
    return Result(
        x=last.x.copy(),
        converged=True,
        status=Status.CONVERGED,
        message=message,
        method=route.method,
        preconditioner=None,
        iterations=len(checks) - 1,
        residual_norm=math.ldexp(last.misfit, exponent),
        optimality=last.optimality,
        history=np.array([check.optimality for check in checks]),
        plan=Plan(route.method, None, route.backend, steps, planner.shown(problem, memory)),
        routes=((0, route.method),),
    )


def _refined(
    problem: Problem, route: Refined, zero: Check, b: Vector, rtol: float
) -> list[Check] | None:
    """The iterates from zero on, if the last meets the accuracy rule."""
    checks, b_norm, least_steps = [zero], zero.residual_norm, route.least_steps(rtol)
    for step in range(1, _MOST_STEPS + 1):
        x = route.correction(checks[-1])
        checks.append(check := problem.check(x + checks[-1].x if step > 1 else x, b, b_norm))
        if not check.is_sound(b_norm):
            break
        if step >= least_steps and check.optimality <= rtol:
            return checks
    return None


def _may_be_blown_up(problem: SquareProblem, check: Check, b: Vector, b_norm: float) -> bool:
    """Whether the rounding of x spoils small rows. The first test is the cheaper."""
    if problem.norm(check.x) * extremes(problem.scale)[1] < _HUGE_FROM * b_norm:
        return False
    if (weights := problem.row_weights) is None:
        return False
    error, size = problem.norm(held(check.residual), weights), problem.norm(b, weights)
    return error > FAR_OFF_BOUNDS[0] * size


def _factored(problem: Problem) -> tuple[Refined, float] | None:
    """A route that resolves A, and its memory."""
    if isinstance(problem, SquareProblem):
        # Beside a large diagonal entry, a whole row may have passed for rounding.
        is_doubtful = not problem.is_exactly_symmetric and problem.row_sizes is not None
        memory = None if problem.not_definite or is_doubtful else _prepare_cholesky(problem)
        return None if memory is None else (cholesky_route(problem.cholesky, False), memory)
    assert isinstance(problem, LeastSquaresProblem)
    if problem.heavy_rows and problem.heavy_rows.least_factor < 1:
        return None
    shape = problem.height, problem.shape[1]
    if direct_costs.dense_qr_work(*shape) < policy.NEGLIGIBLE_WORK:
        return dense_qr_route(problem, False), dense_qr.memory(*shape)
    usual = problem.gram
    if not problem.is_wide:
        _keep_cheap_dense_rows(problem)
    if envelope := _normal_envelope(problem):
        factor, memory = Factor(envelope, 1), _memory(problem, envelope.entries)
    elif (memory := _prepare_cholesky(problem)) is None:
        problem.gram = usual  # which may still be cheap to factor
        return None
    else:
        factor = problem.cholesky
    route = NormalCholesky(problem, factor, False)
    return None if route.blind_below else (route, memory)


def _keep_cheap_dense_rows(problem: LeastSquaresProblem) -> None:
    """Setting them apart has a fixed cost, which only a large gain in the factor repays."""
    apart, matrix = problem.gram, problem.matrix
    assert apart is not None and matrix is not None
    if not apart.dense_row_count or apart.size > _DENSE_ROWS_KEPT_UP_TO:
        return
    whole, tied = problem.whole_gram(), np.count_nonzero(squares_in(matrix, apart.dense_places))
    entries = max(tied**2 / 2, whole.size * (whole.bandwidth - apart.bandwidth))
    work = costs.FORM_PER_PAIR * (whole.pairs - apart.pairs) + costs.FORM_PER_ENTRY * entries
    if work < _WORK_OF_SETTING_APART:
        problem.gram = whole


def _memory(problem: Problem, factor_entries: float) -> float:
    vectors = vector_memory(problem.height, problem.shape[1], problem.nonzeros)
    return vectors + _THICK.bytes_per_entry * factor_entries


def _normal_envelope(problem: LeastSquaresProblem) -> NormalEnvelope | None:
    """If it costs less than forming A'A, ordering it, and a small factor would."""
    gram, matrix = problem.gram, problem.matrix
    assert gram is not None and matrix is not None
    if gram.dense_row_count or gram.pairs > _MOST_PAIRS * matrix.nnz:
        return None
    envelope = NormalEnvelope(matrix.standard(), reciprocals(problem.squared_scale, True))
    entries = min(gram.entries, matrix.nnz + gram.size)
    ordered = _least_ordered_work(gram.size, entries) + costs.FORM_PER_ENTRY * entries
    work = direct_costs.envelope_work(envelope.entries, envelope.flops)
    return envelope if work < min(ordered, policy.SMALL_WORK) else None


def _prepare_cholesky(problem: Problem) -> float | None:
    """Give `problem.cholesky` its cheaper back end, and return the memory; None if too dear."""
    source = problem.source
    assert source is not None
    if source.dense_row_count:
        return None
    size, allowed = source.size, policy.SMALL_WORK - costs.FORM_PER_PAIR * source.pairs
    backend, work, entries = direct_costs.unordered_factor(size, source.bandwidth, source.reach)
    if (analysis := _cheaper_order(problem, source, min(work, allowed))) is not None:
        backend, entries = (
            direct_costs.own_backend(analysis.entries, analysis.flops),
            analysis.entries,
        )
    elif work > allowed:
        return None
    problem.cholesky.prepare(backend)
    return _memory(problem, entries) + BYTES_PER_FORMED_ENTRY * source.entries


def _least_ordered_work(size: int, entries: float) -> float:
    factor = direct_costs.SMALL_FILL * _THIN.per_entry * entries
    return costs.ROUTE_OVERHEAD + direct_costs.ordering_work(size, entries) + factor


def _cheaper_order(problem: Problem, source: Source, budget: float) -> Analysis | None:
    """An order that can be found, and factored in, for less work than `budget`."""
    size, likely_entries = source.size, min(source.entries, problem.nonzeros + source.size)
    if (
        _least_ordered_work(size, likely_entries) >= budget
        or _least_ordered_work(size, source.form().entries) >= budget
    ):
        return None
    left = budget - costs.ROUTE_OVERHEAD - direct_costs.ordering_work(size, source.entries)
    found = problem.cholesky.order(left / _THICK.per_flop, left / _THIN.per_entry)
    if found is None:
        return None
    cost = costs.FACTOR[direct_costs.own_backend(found.entries, found.flops)]
    return found if cost.work(found.entries, found.flops) < left else None
