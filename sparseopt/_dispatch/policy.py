"""The decision itself: estimates in, the next action out. No matrix and no clock."""

import enum
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from . import costs
from .costs import Estimates, Kind, Option

CHOLESKY = frozenset({Kind.BAND, Kind.SPARSE})
QR = frozenset({Kind.DENSE_QR, Kind.SPARSE_QR})
FASTER_ROUTES = CHOLESKY | {Kind.INCOMPLETE}

# Work this small goes unnoticed, so it buys the most reliable route.
NEGLIGIBLE_WORK = 1.5e5


class Action(enum.Enum):
    FORM = "form the symmetric matrix"
    CLASSIFY = "test it for diagonal dominance"
    ORDER = "order it and count the factor"
    DISSECT = "try nested dissection"
    BUILD = "build the route"


@dataclass(frozen=True)
class Decision:
    action: Action
    option: Option
    rival_work: float  # of the next best course, and so the budget for finding out more


def decide(
    estimates: Estimates,
    allowed: Collection[Kind],
    fits: Callable[[float], bool],
    *,
    staying_work: float = math.inf,
    jacobi_steps: float = math.inf,
) -> Decision | None:
    """The cheapest allowed route that fits, if it beats going on as we are at `staying_work`.

    Unknown costs are guessed low, and what is unknown is found out before anything is built.
    """
    options = [each for each in costs.options(estimates, jacobi_steps) if each.kind in allowed]
    options = sorted((each for each in options if each.work < staying_work), key=lambda o: o.work)
    options = [each for each in options if fits(each.memory)]
    if not options:
        return None
    best = options[0]
    # An incomplete factor's cost is only a guess, so it must promise a clear gain.
    if best.kind is Kind.INCOMPLETE and options[1:] and options[1].work < 1.3 * best.work:
        best = options[1]
    rival = min((each.work for each in options if each is not best), default=staying_work)
    return Decision(_next_action(best.kind, estimates), best, max(rival, best.work))


def _next_action(kind: Kind, estimates: Estimates) -> Action:
    if kind is Kind.DENSE_QR:
        return Action.BUILD
    if not estimates.formed:
        return Action.FORM
    if kind is Kind.INCOMPLETE and estimates.laplacian_like is None:
        return Action.CLASSIFY
    if kind in (Kind.SPARSE, Kind.SPARSE_QR) and not estimates.ordered:
        return Action.ORDER
    if kind is Kind.SPARSE and costs.worth_dissecting(estimates):
        return Action.DISSECT
    return Action.BUILD


def qr_budget(cholesky_work: float) -> float:
    """What QR may cost as a precaution. Beyond it, LSQR with the Cholesky factor goes first."""
    return max(5e7, 3 * cholesky_work)


def second_opinion_budget(spent: float) -> float:
    """What a factorization may cost to vouch for an iteration that met ill-conditioning."""
    return 1e10 + 100 * spent


def first_look(estimates: Estimates, allowed: Collection[Kind], step_work: float) -> int:
    """Steps to take before reading the rate: a tenth of the cheapest other route's work."""
    works = [each.work for each in costs.options(estimates, 0.0) if each.kind in allowed]
    return int(min(max(8, 0.1 * min(works, default=math.inf) / step_work), 1e9))
