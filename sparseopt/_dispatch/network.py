"""Whether to factor the network of a second effect, and how."""

from .._machine import Memory
from .._problems.base import vector_memory
from .._problems.sources import BYTES_PER_FORMED_ENTRY
from .._routes.network import NetworkFactor
from .._routes.regression import Absorbing
from . import costs, policy
from .costs import Estimates

# That a complete factor leaves, for the other columns; and that a randomized one does.
_COMPLETE_STEPS = 12
_RANDOMIZED_STEPS = 25
_LISTING_STEPS = 8  # that finding and sizing the network costs
_BYTES_PER_ENTRY = BYTES_PER_FORMED_ENTRY + 100  # with either factor's work space
_COST = costs.FACTOR["built-in"]


def factor_for(
    route: Absorbing, known: Estimates, memory: Memory, taken: int, needed: float
) -> NetworkFactor | None:
    """If one promises less work than the `needed` steps. It is tried only once."""
    step_work = costs.absorbed_step_work(known)
    each_step = step_work * known.solves
    saving = policy.staying_work(taken, needed, step_work, known) - _COMPLETE_STEPS * each_step
    in_use = vector_memory(known.rows, known.cols, known.nonzeros) + 24 * known.rows
    if saving < _LISTING_STEPS * step_work + costs.ROUTE_OVERHEAD or not memory.fits(in_use):
        return None
    if (network := route.network) is None:
        return None
    gram = network.gram
    randomized = (_RANDOMIZED_STEPS - _COMPLETE_STEPS) * each_step
    randomized += (costs.RANDOMIZED_PER_ENTRY + _RANDOMIZED_STEPS * 8) * gram.entries
    forming = costs.FORM_PER_PAIR * gram.pairs + costs.FORM_PER_ENTRY * gram.entries
    complete = costs.ordering_work(gram.size, gram.entries)
    in_use += _BYTES_PER_ENTRY * gram.entries
    if forming + min(2 * complete, randomized) > saving or not memory.fits(in_use):
        return None
    route.network, budget = None, min(saving - forming, randomized)
    entries = budget / (_COST.per_entry + _COMPLETE_STEPS * costs.SOLVE_PER_ENTRY)
    if not memory.fits(in_use + _COST.bytes_per_entry * entries):
        entries = (memory.limit - in_use) / _COST.bytes_per_entry
    limits = budget / _COST.per_flop, entries, 0.3 * budget / costs.ORDER_PER_VISIT
    try:
        return network.complete(*limits) or network.randomized()
    except MemoryError:
        return None
