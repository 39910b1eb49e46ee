"""Whether to look for groups of columns that lie in the same rows, and what to do with them."""

import functools
import math

import numpy as np

from .._ext.effects import Effects
from .._ext.group_blocks import LARGEST_GROUP
from .._ext.group_rows import MOST_MEMBERS
from .._ext.locality import spread_over
from .._ext.nesting import Nesting
from .._matrix import LARGEST_INT32
from .._problems.base import vector_memory
from .._problems.least_squares import LeastSquaresProblem
from .._routes.base import Route
from .._routes.regression import Absorbing, Regression, absorbing_groups
from .._types import Array
from . import costs, policy
from .costs import Estimates

_LOOK_FROM = 300_000  # nonzeros; below, a complete factor is seldom dear
_LATEST_LOOK = 18  # steps
_REPAID_BY = 60  # steps; an elimination takes about 35, and CG then starts afresh
_BYTES_PER_COLUMN = 400  # for the largest groups
_BYTES_PER_NONZERO = 12  # for an eliminated effect's couplings, or a copy in float64
_SAMPLED_COLUMNS = 300
_SAMPLE_MARGIN = 0.7

# Groups are eliminated if they have these shares of the columns and the rows, and this many times
# the columns that are eliminated already.
_COLUMN_SHARE = 0.25
_ROW_SHARE = 0.4
_MORE_BY = 1.5
# If a factor of the other columns costs no more steps than this, Cholesky is as quick.
_CHEAP_REMAINDER = 20
_WITHIN_BAND = 0.97  # of the groups
_BAND_MARGIN = 2.0  # as only two rows of each are seen


def may_have_groups(problem: LeastSquaresProblem, known: Estimates) -> bool:
    """Heavy rows would make any columns that they tie look dependent. In float32, the exact fit of
    a nearly dependent group may be too large to round."""
    rows, cols = problem.shape
    if known.nonzeros < _LOOK_FROM or known.on_diagonals or not cols <= rows <= LARGEST_INT32:
        return False
    if problem.single or (problem.heavy_rows is not None and problem.heavy_rows.tied_columns):
        return False
    return _fits(problem)


def _fits(problem: LeastSquaresProblem, table: float = 0.0) -> bool:
    memory = table + _BYTES_PER_COLUMN * problem.shape[1] + _BYTES_PER_NONZERO * problem.nonzeros
    return problem.resources.memory.fits(vector_memory(*problem.shape, problem.nonzeros) + memory)


def first_look(for_other_routes: float) -> int:
    return int(min(for_other_routes, _LATEST_LOOK))


def is_worth_looking(
    taken: int, needed: float, step_work: float, share: float, known: Estimates
) -> bool:
    """A step takes this `share` of the work of one that reads every row, as looking does."""
    return share * policy.staying_work(taken, needed, step_work, known) > _REPAID_BY * step_work


def route_for(
    problem: LeastSquaresProblem, route: Route, known: Estimates, may_factor: bool
) -> Absorbing | None:
    """One that improves on `route`. A sample of the columns rules most matrices out."""
    assert problem.matrix is not None
    if isinstance(route, Regression) and route.least_singular_value < math.inf:
        return None  # a second opinion is due
    nesting, cols = Nesting(problem.matrix.standard(), problem.threads), problem.shape[1]
    sample = spread_over(cols, np.arange(_SAMPLED_COLUMNS)).tolist()
    hosts = [nesting.host(column) for column in sample]
    if hosts == sample:
        return None
    leaders = functools.cache(nesting.leaders)
    dense = route.dense if isinstance(route, Regression) else []
    eliminated = route.eliminated if isinstance(route, Absorbing) else 0
    fewest = max(_COLUMN_SHARE * cols, _MORE_BY * eliminated)
    short = [host for host in hosts if nesting.size_if_shortest(host, MOST_MEMBERS) > 1]
    if len(short) >= _SAMPLE_MARGIN * len(sample) * fewest / cols and len(dense) <= LARGEST_GROUP:
        counts = nesting.counts()
        remainder = int(np.count_nonzero(counts > counts[short].max()))
        if may_factor and _is_cheap_to_factor(remainder, [*map(nesting.reach, short)], known):
            return None
        effects = Effects(problem.matrix, problem.threads)
        members = _to_eliminate(problem, nesting, leaders(), counts, effects.largest(1)[0])
        if len(members) >= fewest and not np.isin(members, dense).any():
            return absorbing_groups(problem, effects, leaders(), members, dense)
    return route.with_groups(leaders()) if isinstance(route, Absorbing) else None


def _is_cheap_to_factor(size: int, reaches: list[int], known: Estimates) -> bool:
    """What the groups leave: as a dense matrix, or as a band with a few loops, as a video gives."""
    width = _BAND_MARGIN * float(np.quantile(reaches, _WITHIN_BAND))
    work = costs.FACTOR["built-in"].per_flop * size * min(size * size / 3, width * width)
    return work < _CHEAP_REMAINDER * costs.step_work(known)


def _to_eliminate(
    problem: LeastSquaresProblem, nesting: Nesting, leaders: Array, counts: Array, effect: range
) -> Array:
    """Columns in groups of which no row has two; none if they touch too few rows, or do not fit."""
    rows, cols = problem.shape
    sizes = np.bincount(leaders, minlength=cols)
    may_win = (sizes > 1) & (sizes <= MOST_MEMBERS)
    of_effect = np.zeros(cols, bool)
    of_effect[leaders[effect.start : effect.stop]] = True
    if 2 * np.count_nonzero(may_win & of_effect) > np.count_nonzero(may_win):
        may_win = of_effect & (sizes <= MOST_MEMBERS)  # or small firms would oust their workers
    is_member = nesting.in_shortest_groups(leaders, may_win)
    members = np.flatnonzero(is_member)
    covered = np.sum(counts, where=is_member & (sizes > 0))
    if len(members) == cols or covered < _ROW_SHARE * rows:
        return members[:0]
    table = 12.0 * problem.nonzeros + 20.0 * rows + 8.0 * np.sum(counts[leaders[members]])
    return members if _fits(problem, table) else members[:0]
