"""The decision itself: estimates in, the next action out. No matrix and no clock."""

import enum
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .._driver.krylov import LOOK_SPACING
from .._ext.batch import WIDTHS
from . import approximate_costs, costs, direct_costs
from .costs import Estimates, Kind

CHOLESKY = (Kind.BAND, Kind.SPARSE)
QR = (Kind.DENSE_QR, Kind.SPARSE_QR)
LU = (Kind.BAND_LU, Kind.SPARSE_LU)
# The preconditioners that need the symmetric matrix, by their public names.
APPROXIMATE = {"ichol": (Kind.INCOMPLETE,), "multigrid": (Kind.MULTIGRID, Kind.GRID)}
APPROXIMATE_KINDS = (*APPROXIMATE["ichol"], *APPROXIMATE["multigrid"])
FASTER_ROUTES = (*CHOLESKY, *APPROXIMATE_KINDS)
TWO_WAY = (Kind.TWO_WAY,)

# Work this small goes unnoticed, so it buys the more reliable route.
NEGLIGIBLE_WORK = 2.5e5
# No iteration is tried before a factorization as cheap as this.
SMALL_WORK = 5 * NEGLIGIBLE_WORK

# Below this many unknowns, classifying a matrix or waiting costs more than a wrong guess would.
_CLASSIFY_FROM = 10_000

EARLIEST_LOOK = 8  # steps, before which no rate is read
# The steps to come are taken to be at most the first plus the second times those so far.
_SLOW_START = 150.0
_LONGEST_PLATEAU = 14.0
_LONGEST_SHORT_PLATEAU = 5.0  # as each covariate may cause, or each cluster of a small world
# The same two on a mesh. A factor dearer than that has heavy fill, so the mesh has few layers,
# which the steps soon cross.
_DEAR_STEPS = 800.0
_LONGEST_LATE_PLATEAU = 4.0
_SLOWEST_JACOBI = 3000.0  # steps; a longer forecast says nothing of an incomplete factor
_STEPS_PER_LAYER = 4.0  # for Poisson's equation
_TWO_WAY_STEPS_PER_LAYER = 5.0  # with convection
_STEPS_PER_ROOT = 12.0  # of the condition number: Chebyshev's bound for ten digits

_HIERARCHY_STEPS = 80
_LARGE_BASIS_FROM = 20_000  # unknowns
_LEAST_FILL = 0.75  # of a batch's lanes


class Action(enum.Enum):
    SAMPLE = "estimate the size of the symmetric matrix"
    FORM = "form the symmetric matrix"
    CLASSIFY = "test it for diagonal dominance and a mesh's numbering"
    READ = "read it as a stencil on a grid"
    TRY = "try a threshold factor on a part of it"
    TRY_CYCLE = "try aggregation on a part of it"
    BISECT = "cut its graph in two"
    ORDER = "order it and count the factor"
    DISSECT = "try nested dissection"
    BUILD = "build the route"


class Option(NamedTuple):
    work: float
    memory: float
    kind: Kind


_MODELS = direct_costs.MODELS | approximate_costs.MODELS


def option(kind: Kind, e: Estimates, jacobi_steps: float = math.inf) -> Option:
    """What a route would cost from here on, given the steps that Jacobi would still take."""
    return Option(*_MODELS[kind](e, jacobi_steps), kind)


class Decision(NamedTuple):
    action: Action
    option: Option
    rival_work: float  # of the next best course, and so the budget for finding out more


def decide(
    estimates: Estimates,
    allowed: Iterable[Kind],
    fits: Callable[[float], bool],
    *,
    staying_work: float = math.inf,
    jacobi_steps: float = math.inf,
) -> Decision | None:
    """The cheapest allowed route that fits, if it beats going on as we are at `staying_work`.

    Unknown costs are guessed low, and what is unknown is found out before anything is built.
    """
    options = []
    for kind in allowed:
        route = option(kind, estimates, jacobi_steps)
        if route.work < staying_work and fits(route.memory):
            if kind is Kind.BAND and route.work < NEGLIGIBLE_WORK:  # no ordering is that cheap
                return Decision(Action.BUILD, route, route.work)
            options.append(route)
    if not options:
        return None
    best = min(options, key=lambda o: o.work * (1.5 if _rests_on_a_guess(o.kind, estimates) else 1))
    rival = min([other.work for other in options if other is not best], default=staying_work)
    if jacobi_steps < math.inf and best.work + _stake(best.kind, estimates) >= staying_work:
        return None
    action = _next_action(best, estimates, rival)
    if action is Action.FORM and estimates.may_sample and staying_work < math.inf:
        action = Action.SAMPLE
    return Decision(action, best, max(rival, best.work))


def _stake(choice: Kind, estimates: Estimates) -> float:
    """The gain to ask for before an iteration is left: an ordering may show too much fill."""
    is_unknown = not (estimates.ordered or estimates.dearer_than)
    is_a_bet = choice in (Kind.SPARSE, Kind.SPARSE_LU) and is_unknown
    if not is_a_bet or estimates.size < _CLASSIFY_FROM:
        return 0.0
    return 0.5 * direct_costs.order_work(estimates) / estimates.factorizations


def _rests_on_a_guess(choice: Kind, estimates: Estimates) -> bool:
    """Then it must promise a clear gain: a threshold factor's effect, or a mesh's fill."""
    if choice is Kind.BAND:
        return bool(estimates.mesh_width) and not estimates.ordered
    return choice is Kind.INCOMPLETE and estimates.laplacian_like is False


def _next_action(best: Option, estimates: Estimates, rival: float) -> Action:
    kind = best.kind
    if kind in (Kind.DENSE_QR, Kind.BAND_LU, Kind.TWO_WAY) or (
        kind is Kind.BAND and best.work < 2 * NEGLIGIBLE_WORK
    ):
        return Action.BUILD
    if not estimates.formed:
        return Action.FORM
    if kind in APPROXIMATE["multigrid"] and estimates.grid and not estimates.grid.is_read:
        return Action.READ
    must_order = kind in (Kind.SPARSE, Kind.SPARSE_QR, Kind.SPARSE_LU) and not estimates.ordered
    may_regret = must_order and rival < math.inf and estimates.size >= _CLASSIFY_FROM
    if kind is Kind.MULTIGRID and estimates.fields and rival < math.inf:
        may_regret = estimates.fields.number > 1 or not estimates.on_diagonals
    is_untried = kind is Kind.MULTIGRID and estimates.fields and estimates.fields.is_untried
    if estimates.laplacian_like is None and (kind is Kind.INCOMPLETE or may_regret or is_untried):
        return Action.CLASSIFY
    if is_untried:
        return Action.TRY_CYCLE
    if (
        kind is Kind.INCOMPLETE
        and rival < math.inf
        and approximate_costs.may_try_threshold(estimates)
    ):
        return Action.TRY
    if must_order and may_regret and direct_costs.may_bisect(estimates, rival - best.work):
        return Action.BISECT
    if must_order:
        return Action.ORDER
    if kind in (Kind.SPARSE, Kind.SPARSE_LU) and direct_costs.worth_dissecting(estimates, kind):
        return Action.DISSECT
    return Action.BUILD


def solves_in_batch(columns: int) -> float:
    """The solves that a matrix of right-hand sides counts as. Batches share their passes over A,
    and a forecast that is too high would be wrong for every column."""
    return (1 + columns) / 2


def batch_size(columns: int, *, on_diagonals: bool, has_factor: bool) -> int:
    """How many of these right-hand sides should now advance together; 1 for none.

    A batch pays for its idle lanes too, and reads plain rows where one vector reads diagonals.
    """
    fewest = WIDTHS[0] if not on_diagonals else WIDTHS[1] if has_factor else math.inf
    sizes = [min(columns, w) for w in WIDTHS if _LEAST_FILL * w <= columns]
    return max([size for size in sizes if size >= fewest], default=1)


def basis_dominates(unknowns: int, nonzeros: int) -> bool:
    """Whether a step of GMRES is mostly the reading of a basis that is too large for the cache."""
    product = costs.PRODUCT_PER_NONZERO * nonzeros
    return unknowns >= _LARGE_BASIS_FROM and costs.BASIS_PER_UNKNOWN * unknowns > product


def opening_budget(step_work: float, solves: float = 1.0) -> float:
    """What a factorization may cost to be taken without trying an iteration first."""
    return (costs.TYPICAL_STEPS * step_work + SMALL_WORK) * solves


def hierarchy_budget(e: Estimates) -> float:
    """What it may cost once nested effects have proved slow."""
    return _HIERARCHY_STEPS * costs.step_work(e) * e.solves


def staying_work(taken: int, needed: float, step_work: float, estimates: Estimates) -> float:
    """The work of going on. A plateau predicts for ever, yet most end."""
    is_short = estimates.covariates or estimates.small_world_depth
    longest = _LONGEST_SHORT_PLATEAU * taken if is_short else _SLOW_START + _LONGEST_PLATEAU * taken
    needed, solves = min(needed, longest), estimates.solves
    # A stencil of high order needs far more steps than it has layers.
    is_of_high_order = estimates.is_stencil and estimates.laplacian_like is False
    if estimates.even_degrees is not False and not is_of_high_order:  # it may be a mesh
        needed = min(needed, _DEAR_STEPS + _LONGEST_LATE_PLATEAU * taken)
    # The rate looks hopeless until the steps, a layer each, have crossed the grid a few times.
    if taken < 3 * estimates.layers:
        per_layer = _TWO_WAY_STEPS_PER_LAYER if estimates.two_way else _STEPS_PER_LAYER
        needed = min(needed, per_layer * estimates.layers - taken)
    if taken < (enough := _STEPS_PER_ROOT * math.sqrt(estimates.condition)):
        needed = min(needed, enough - taken)
    looks = math.log(1 + needed / taken, LOOK_SPACING)
    return (needed * solves + taken * (solves - 1)) * step_work + costs.LOOK_OVERHEAD * looks


def jacobi_steps(taken: int, needed: float) -> float:
    """What a threshold factor is judged by: with a margin, as a complete one is the safer."""
    return min(2 * needed, _SLOWEST_JACOBI + taken)


def as_promised(taken: int, needed: float, jacobi_steps: float, estimates: Estimates) -> float:
    """A threshold factor that did well in its trial is given the steps for which it was bought."""
    promised = jacobi_steps / estimates.threshold_speedup if estimates.threshold_speedup else 0.0
    return min(needed, promised - taken) if taken < promised < math.inf else needed


def qr_budget(cholesky_work: float) -> float:
    """What QR may cost as a precaution. Beyond it, LSQR with the Cholesky factor goes first."""
    return max(5e7, 3 * cholesky_work)


def other_qr_budget(qr_work: float) -> float:
    """What dense QR may cost once sparse QR has stalled: it seldom does better."""
    return 1e9 + 30 * qr_work


def second_opinion_budget(spent: float) -> float:
    """What a factorization may cost to vouch for an iteration that met ill-conditioning."""
    return 1e10 + 100 * spent


def least_work(estimates: Estimates, allowed: Iterable[Kind]) -> float:
    """No other route can cost less."""
    return min([option(kind, estimates, 0.0).work for kind in allowed])


def first_look(rival_work: float, step_work: float, solves: float) -> int:
    """Steps to take before reading the rate: a sixteenth of the cheapest other route's work."""
    return int(min(max(EARLIEST_LOOK, rival_work / 16 / step_work / solves), 1e9))
