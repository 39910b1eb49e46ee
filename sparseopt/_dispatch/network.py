"""Whether to factor the network of a second effect, and how."""

from .._machine import Memory
from .._problems.base import vector_memory
from .._problems.sources import BYTES_PER_FORMED_ENTRY
from .._routes.network import NetworkFactor
from .._routes.regression import Absorbing
from . import costs, policy
from .costs import Estimates

_COMPLETE_STEPS = 12  # still to take with a complete factor, for the other columns' sake
_RANDOMIZED_STEPS = 25
_RANDOMIZED_FILL = 4.0  # entries of that factor for each of the network
_LISTING_STEPS = 8  # cost as much as finding and sizing the network
_ORDERING_SHARE = 0.3  # of the budget
_BYTES_PER_ROW = 24  # of the sorted copy and the movers, beyond what every route allows for
_BYTES_PER_ENTRY = BYTES_PER_FORMED_ENTRY + 100  # and the work space of either factor
_COST = costs.FACTOR["built-in"]


def factor_for(
    route: Absorbing, known: Estimates, memory: Memory, taken: int, needed: float
) -> NetworkFactor | None:
    """If one promises less work than the `needed` steps. It is tried only once."""
    if not route.may_factor:
        return None
    step_work = costs.absorbed_step_work(known)
    each_step = step_work * known.solves
    saving = policy.staying_work(taken, needed, step_work, known) - _COMPLETE_STEPS * each_step
    in_use = vector_memory(known.rows, known.cols, known.nonzeros) + _BYTES_PER_ROW * known.rows
    if saving < _LISTING_STEPS * step_work + costs.ROUTE_OVERHEAD or not memory.fits(in_use):
        return None
    if not (gram := route.network.gram).pairs:  # nobody moves
        route.may_factor = False
        return None
    randomized = (_RANDOMIZED_STEPS - _COMPLETE_STEPS) * each_step
    solving = _RANDOMIZED_STEPS * _RANDOMIZED_FILL * costs.TRIANGULAR_PER_ENTRY
    randomized += (costs.RANDOMIZED_PER_ENTRY + solving) * gram.entries
    forming = costs.FORM_PER_PAIR * gram.pairs + costs.FORM_PER_ENTRY * gram.entries
    complete = costs.ordering_work(gram.size, gram.entries)
    in_use += _BYTES_PER_ENTRY * gram.entries
    if forming + min(2 * complete, randomized) > saving or not memory.fits(in_use):
        return None
    route.may_factor = False
    budget = min(saving - forming, randomized)
    entries = budget / (_COST.per_entry + _COMPLETE_STEPS * costs.SOLVE_PER_ENTRY)
    if not memory.fits(in_use + _COST.bytes_per_entry * entries):
        entries = (memory.limit - in_use) / _COST.bytes_per_entry
    limits = budget / _COST.per_flop, entries, _ORDERING_SHARE * budget / costs.ORDER_PER_VISIT
    try:
        return route.network.complete(*limits) or route.network.randomized()
    except MemoryError:
        return None
