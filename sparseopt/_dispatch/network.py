"""Whether to factor the networks of the other effects, and how."""

from .._machine import Memory
from .._problems.base import vector_memory
from .._problems.sources import BYTES_PER_FORMED_ENTRY, Gram
from .._routes.network import Network, NetworkFactor
from .._routes.regression import Absorbing
from . import approximate_costs, costs, direct_costs, policy
from .costs import Estimates

_COMPLETE_STEPS = 12  # still to take with a complete factor, for the other columns' sake
_RANDOMIZED_STEPS = 25
_RANDOMIZED_FILL = 4.0  # entries of that factor for each of the network
_LISTING_STEPS = 8  # cost as much as finding and sizing the network
_ORDERING_SHARE = 0.3  # of the budget
_SAMPLE_MARGIN = 1.5  # the factor may still prove to fill
_BYTES_PER_ROW = 24  # of the sorted copy and the movers, beyond what every route allows for
_BYTES_PER_ENTRY = BYTES_PER_FORMED_ENTRY + 100  # and the work space of either factor
_COST = costs.FACTOR["built-in"]


def factors_for(
    route: Absorbing, known: Estimates, memory: Memory, taken: int, needed: float
) -> list[NetworkFactor]:
    """Those that promise less work than the `needed` steps."""
    step_work = costs.absorbed_step_work(known, route.factor_entries, route.step_share)
    each_step = step_work * known.solves
    saving = policy.staying_work(taken, needed, step_work, known) - _COMPLETE_STEPS * each_step
    in_use = vector_memory(known.rows, known.cols, known.nonzeros) + _BYTES_PER_ROW * known.rows
    in_use += _COST.bytes_per_entry * route.factor_entries
    if saving < _LISTING_STEPS * step_work + costs.ROUTE_OVERHEAD:
        return []
    factors, direction = [], route.direction
    for network in tuple(route.networks):
        if network.least_work < saving and memory.fits(in_use) and network.is_to_blame(direction):
            if factor := _factor(network, saving, each_step, in_use, memory):
                factors.append(factor)
                in_use += _COST.bytes_per_entry * factor.entries
            if network.least_work < saving:  # it was not merely put off
                route.networks.remove(network)
    return factors


def _randomized_work(size: int, entries: float, each_step: float) -> float:
    solving = _RANDOMIZED_STEPS * _RANDOMIZED_FILL * costs.TRIANGULAR_PER_ENTRY
    further_steps = (_RANDOMIZED_STEPS - _COMPLETE_STEPS) * each_step
    growth = approximate_costs.growth_with_degree(size, entries)
    return further_steps + growth * (costs.RANDOMIZED_PER_ENTRY + solving) * entries


def _least_work(gram: Gram, entries: float, each_step: float) -> tuple[float, float]:
    """Of forming the network; and with the cheaper factor too."""
    forming = costs.FORM_PER_PAIR * gram.pairs + costs.FORM_PER_ENTRY * entries
    complete = 2 * direct_costs.ordering_work(gram.size, entries)
    return forming, forming + min(complete, _randomized_work(gram.size, entries, each_step))


def _factor(
    network: Network, saving: float, each_step: float, in_use: float, memory: Memory
) -> NetworkFactor | None:
    """If it costs more than `saving`, that is noted in `network.least_work`."""
    gram = network.gram
    in_use += _BYTES_PER_ENTRY * gram.entries
    if not gram.pairs or not memory.fits(in_use):
        return None
    forming, least_work = _least_work(gram, gram.entries, each_step)
    if least_work >= saving:  # by a bound, as if no two movers joined the same levels
        forming, least_work = _least_work(gram, gram.sampled_entries(), each_step)
        least_work *= _SAMPLE_MARGIN
    if least_work >= saving:
        network.least_work = least_work
        return None
    try:
        randomized = _randomized_work(gram.size, network.matrix.entries, each_step)
        budget = min(saving - forming, randomized)
        entries = budget / (_COST.per_entry + _COMPLETE_STEPS * costs.SOLVE_PER_ENTRY)
        if not memory.fits(in_use + _COST.bytes_per_entry * entries):
            entries = (memory.limit - in_use) / _COST.bytes_per_entry
        visits = _ORDERING_SHARE * budget / costs.ORDER_PER_VISIT
        if factor := network.complete(budget / _COST.per_flop, entries, visits):
            return factor
        if randomized < saving:
            return network.randomized()
    except MemoryError:
        return None
    network.least_work = randomized
    return None
