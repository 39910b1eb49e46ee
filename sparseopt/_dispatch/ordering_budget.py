"""How much an ordering may cost, given what the steps have cost and what cuts of the graph show."""

import math

from .._lazy import lazy
from .._problems.base import Problem
from .._problems.sources import Source
from . import costs, direct_costs
from .costs import Estimates, Kind
from .graph_shapes import LARGE_GRAPH, separator_size
from .policy import Decision

# Times its modelled work. An ordering that heads past this seldom ends in a thin factor.
_SLOW_ORDERING = 1.7
# Once the steps have cost as much as such an ordering was allowed, it gets this many times that.
_SECOND_CHANCE = 4.0
_WIDE_CUT = 0.05  # of the unknowns; such a cut denies it that chance
_CLEAR_GAIN = 0.5  # of the flops, for an order by levels, whose factor threads share less well
_WIDTH_LAPSES = 5.0  # times an ordering, spent on steps


def _brief(known: Estimates) -> float:
    return _SLOW_ORDERING * direct_costs.order_work(known)


def _visits(known: Estimates, work: float) -> float:
    return work * known.factorizations / costs.ORDER_PER_VISIT


class OrderingBudget:
    """Each method takes what is known, and returns what is known afterwards."""

    def __init__(self, problem: Problem, source: Source) -> None:
        self._problem, self._source = problem, source
        self.spent_work = 0.0  # on iterations
        self._slow_ordering = math.inf  # the work that one was allowed, if it was only slow

    @lazy
    def _separator(self) -> int:
        return separator_size(self._source.form())

    def record_steps(self, known: Estimates, work: float) -> Estimates:
        """Long iterating outweighs a slow ordering, and a numbering that looks like a mesh's."""
        self.spent_work = spent = max(self.spent_work, work)
        if spent > self._slow_ordering and (known.dearer_than or known.separator):
            known = known._replace(dearer_than=0.0, separator=0)
        trusts_width = known.mesh_width and not known.doubts_width
        if trusts_width and spent > _WIDTH_LAPSES * direct_costs.order_work(known):
            known = known._replace(doubts_width=True)
        return known

    def bisect(self, known: Estimates) -> Estimates:
        """A large separator stands in for a slow ordering, as a smaller one may exist. A small
        one promises a thin factor, which is safer than an incomplete one."""
        if not (size := self._separator):
            return known._replace(separator=0, suits_threshold=False)
        self._slow_ordering = _brief(known)
        return known._replace(separator=size, is_tangled=True)

    def order(self, known: Estimates, decision: Decision) -> Estimates:
        """If it is finished, the problem's `cholesky` has an analysis."""
        cholesky, memory = self._problem.cholesky, self._problem.resources.memory
        budget = math.inf if decision.option.kind is Kind.SPARSE_QR else decision.rival_work
        # Beyond these, even nested dissection could not bring the factor within reach.
        per_flop = direct_costs.factor_cost(known, decision.option.kind).per_flop
        flops = budget / per_flop / direct_costs.DISSECTED_SHARE
        work = self._allowance(known, budget)
        if known.wide_cut is None and _brief(known) < work < math.inf:
            known = known._replace(wide_cut=self._wide_cut(known, flops))
            work = _brief(known) if known.wide_cut else work
        entries = memory.assured / 8
        if cholesky.order(flops, entries, _visits(known, work)) is None:
            entries = math.inf if memory.fits(7.0 * known.size**2) else memory.limit / 8
            cholesky.order(flops, entries, _visits(known, work))
        reached, is_slow = cholesky.entries_so_far, cholesky.ordering_was_only_slow
        if reached <= entries:
            self._try_levels(flops, _brief(known) / per_flop)
        if cholesky.analysis is not None:
            return known
        self._slow_ordering = max(work, 2 * self.spent_work) if is_slow else math.inf
        dearer_than = budget if reached <= entries else known.dearer_than
        return known._replace(factor_entries=reached, dearer_than=dearer_than)

    def _try_levels(self, limit: float, as_ordering: float) -> None:
        """Both are flops: the most that would serve, and those that cost as much as an ordering."""
        cholesky = self._problem.cholesky
        to_beat = _CLEAR_GAIN * (cholesky.analysis.flops if cholesky.analysis else limit)
        if cholesky.ordering_was_only_slow:  # its factor may yet be far thinner
            cholesky.try_levels(min(to_beat, as_ordering))
        elif 2 * to_beat > as_ordering:
            cholesky.try_levels(to_beat)

    def _allowance(self, known: Estimates, budget: float) -> float:
        """The budget rests on a forecast, so not all of it is staked."""
        if budget == math.inf or not self.spent_work:
            return math.inf
        times = _SECOND_CHANCE if self.spent_work > self._slow_ordering else 1
        return min(0.45 * budget, max(_brief(known), times * self.spent_work))

    def _wide_cut(self, known: Estimates, flops: float) -> int:
        """Or 0. A cut alone may run between a hierarchy's layers, but that is quickly ordered."""
        if known.size < LARGE_GRAPH:
            return 0
        cholesky, entries = self._problem.cholesky, self._problem.resources.memory.assured / 8
        cholesky.order(flops, entries, _visits(known, _brief(known)))
        size = self._separator if cholesky.ordering_was_only_slow else 0
        return size if size > _WIDE_CUT * known.size else 0
