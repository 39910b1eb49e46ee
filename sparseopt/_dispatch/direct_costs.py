"""Work and memory of the routes that factor completely."""

import functools
import math
from typing import NamedTuple

from .._direct import band, dense_qr, lu
from .._problems.base import vector_memory
from . import costs
from .costs import Estimates, FactorCost, Kind, Model

_UP_LOOKING_UP_TO = 200_000  # entries
_FULL_R_UP_TO = 3000  # unknowns
SMALL_FILL = 2.5  # entries of a factor for each of the matrix, until an ordering tells

# Nested dissection leaves about this share of the flops, where flops dominate.
DISSECTED_SHARE = 0.45

_LONGEST_DELAY = 20.0  # times an ordering, for a separator that may not be the smallest
_LONGEST_WIDE_DELAY = 40.0  # for a wide cut, whose factor takes a third of its clique or more

_SEARCH_PER_UNKNOWN = 500.0
_SCATTERED_FROM = 50_000  # of the bandwidth


def _cross_section(e: Estimates) -> float:
    """Or 0. A small world has no cut much better than a level, unless it is nearly a tree."""
    if e.small_world_depth and e.entries >= 4 * e.size:
        return 2 * e.size / e.small_world_depth
    return e.mesh_width


def may_bisect(e: Estimates, lead: float) -> bool:
    """Whether nothing else tells how much the factor will fill, and that could cost its `lead`."""
    is_unknown = e.separator is None and e.even_degrees is False and not _cross_section(e)
    return is_unknown and lead < _LONGEST_DELAY * order_work(e)


def factor_step_work(e: Estimates) -> float:
    """One step preconditioned by the complete factor."""
    entries = e.factor_entries or unordered_factor(e.size, e.bandwidth, e.reach).entries
    return 2e4 + costs.step_work(e) + costs.SOLVE_PER_ENTRY * (entries + e.dense_rows * e.size)


def _solves(e: Estimates) -> float:
    return (3 if e.least_squares else 1) * e.solves + 0.15 * e.dense_rows


class Unordered(NamedTuple):
    """The cheapest Cholesky factor in the matrix's own order."""

    backend: str
    work: float
    entries: float


def envelope_work(entries: float, flops: float) -> float:
    return costs.ENVELOPE_PER_ENTRY * entries + costs.ENVELOPE_PER_FLOP * flops


def unordered_factor(size: int, bandwidth: int, reach: float) -> Unordered:
    reach = min(reach, band.reach(size, bandwidth))
    if bandwidth > band.NARROW_UP_TO and band.suits_envelope(size, bandwidth, reach):
        entries = band.envelope_entries(size, reach)
        return Unordered("envelope", envelope_work(entries, size * reach**2), entries)
    entries = band.entries(size, bandwidth)
    work = costs.BAND_PER_ENTRY * entries + costs.BAND_PER_FLOP * band.flops(size, bandwidth)
    return Unordered("narrow band" if bandwidth <= band.NARROW_UP_TO else "LAPACK", work, entries)


def _band(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    (work, memory), factor = costs.preparation(e), unordered_factor(e.size, e.bandwidth, e.reach)
    solving = costs.SOLVE_PER_ENTRY * _solves(e) / 2 * factor.entries
    return work + factor.work + solving, memory + 8 * factor.entries


def ordering_work(size: int, entries: float) -> float:
    return costs.ORDER_PER_ENTRY * entries + costs.ORDER_PER_UNKNOWN * size


def order_work(e: Estimates) -> float:
    return ordering_work(e.size, costs.likely_entries(e))


def _dissection_work(e: Estimates) -> float:
    return costs.DISSECT_PER_UNKNOWN * e.size + costs.DISSECT_PER_ENTRY * e.entries


def factor_cost(e: Estimates, kind: Kind) -> FactorCost:
    if kind is not Kind.SPARSE_LU:
        return costs.FACTOR[e.backend]
    if e.static_pivots:  # two factors, and the solves that test and refine them
        one = costs.FACTOR["built-in"]
        return FactorCost(2 * one.per_entry + 3 * costs.SOLVE_PER_ENTRY, 2 * one.per_flop, 22)
    # Pivoting off the diagonal fills as A'A does: a few times what A + A' predicts.
    cost, growth = costs.FACTOR["SuperLU"], 1 if e.strong_diagonal else 3
    return FactorCost(growth * cost.per_entry, growth**2 * cost.per_flop, growth * 32)


def own_backend(entries: float, flops: float, solves: float = 1.0) -> str:
    """Panels repay their set-up on long columns, among threads, or with several right sides."""
    is_thin = costs.FACTOR["up-looking"].work(entries, flops) < costs.FACTOR["built-in"].work(
        entries, flops
    )
    return "up-looking" if is_thin and entries < _UP_LOOKING_UP_TO and solves < 4 else "built-in"


def worth_dissecting(e: Estimates, kind: Kind) -> bool:
    if kind is Kind.SPARSE_LU and not (e.strong_diagonal or e.static_pivots):
        return False
    saving = (1 - DISSECTED_SHARE) * factor_cost(e, kind).per_flop * e.factor_flops
    has_separators = e.factor_entries < 0.15 * e.size**2
    return e.may_dissect and has_separators and saving > _dissection_work(e)


def _mesh_fill(size: int, entries: float) -> float:
    """Chains and trees do not fill, so only the edges beyond a spanning tree count: in a plane
    grid, a third of the entries."""
    return max(0.6 * math.log2(size) * min(3 - 6 * size / entries, 1.0), SMALL_FILL)


def _twins(e: Estimates) -> int:
    """The fields of a node are ordered as one if they have the same neighbours. That soon tells a
    network's thin factor from a mesh's."""
    if e.fields is None or not e.formed or e.on_diagonals:
        return 1
    full = e.size * e.fields.number * (e.fields.neighbours + 1) / 2
    return e.fields.number if e.entries > 0.8 * full else 1


def _clique(size: int, cost: FactorCost) -> float:
    return cost.work(size**2 / 2, size**3 / 3)


def _sparse(e: Estimates, _jacobi_steps: float, kind: Kind = Kind.SPARSE) -> tuple[float, float]:
    work, memory = costs.preparation(e)
    cost, entries = factor_cost(e, kind), costs.likely_entries(e)
    memory += cost.bytes_per_entry * max(e.factor_entries, entries) + 24 * entries + 150 * e.size
    per_entry = cost.per_entry + costs.SOLVE_PER_ENTRY * _solves(e)
    work += 1.5 * costs.ROUTE_OVERHEAD + 5 * entries
    if not e.ordered:
        # As if the factor turns out small. A mesh's has n log n entries, and the clique of its
        # cross-section; most large Laplacians, and graphs of even degree, are meshes or worse.
        is_regular = e.laplacian_like or e.even_degrees or e.on_diagonals
        width = _cross_section(e)
        ordering = order_work(e) / (twins := _twins(e))
        like_mesh = width or (is_regular and e.size > 50_000 and twins == 1)
        fill = _mesh_fill(e.size, entries) if like_mesh else SMALL_FILL
        guess = ordering / e.factorizations + per_entry * fill * entries
        longest_delay = _LONGEST_DELAY * ordering if e.doubts_width else math.inf
        guess += min(cost.per_flop * 2 * width**3, longest_delay)
        if not width and costs.is_solid(e.level_width, e):
            # A tree's levels are wide too, so they can only put the ordering off.
            further = max(5 * e.level_width**2 - fill * entries, 0.0)
            guess += min(cost.work(further, 2 * e.level_width**3), 3 * ordering)
        if e.separator:
            guess += min(_clique(e.separator, cost), _LONGEST_DELAY * order_work(e))
        if e.wide_cut:
            guess = max(guess, min(_clique(e.wide_cut, cost) / 3, _LONGEST_WIDE_DELAY * ordering))
        return work + max(guess, 2 * e.dearer_than), memory
    arithmetic = cost.per_flop * e.factor_flops
    if worth_dissecting(e, kind):
        arithmetic = DISSECTED_SHARE * arithmetic + _dissection_work(e)
    return work + per_entry * e.factor_entries + arithmetic, memory


def _band_lu(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    entries = lu.band_entries(e.size, e.bandwidth)
    work = costs.ROUTE_OVERHEAD + 30.0 * e.nonzeros + costs.BAND_PER_ENTRY * entries
    memory = vector_memory(e.rows, e.cols, e.nonzeros) + 40.0 * e.nonzeros + 8 * entries
    work += costs.SOLVE_PER_ENTRY * (e.solves - 1) / 2 * entries
    return work + costs.BAND_PER_FLOP * lu.band_flops(e.size, e.bandwidth), memory


def search_work(e: Estimates) -> float:
    """For a block triangular order, if each unknown that the search visits misses the cache."""
    return _SEARCH_PER_UNKNOWN * e.size if e.bandwidth > _SCATTERED_FROM else 0.0


def substitution(e: Estimates, entries: float, flops: float) -> tuple[float, float]:
    """Work and memory for a block triangular matrix, whose blocks' dense factors have these."""
    solving = costs.TRIANGULAR_PER_ENTRY * (e.nonzeros + e.size) + costs.SOLVE_PER_ENTRY * entries
    work = costs.BAND_PER_ENTRY * entries + costs.BAND_PER_FLOP * flops + e.solves * solving
    return work, vector_memory(e.rows, e.cols, e.nonzeros) + 12.0 * e.nonzeros + 8 * entries


def dense_qr_work(rows: int, cols: int) -> float:
    return (
        costs.ROUTE_OVERHEAD
        + costs.DENSE_QR_PER_FLOP * dense_qr.flops(rows, cols)
        + 10.0 * rows * cols
    )


def _dense_qr(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    return dense_qr_work(e.rows, e.cols), dense_qr.memory(e.rows, e.cols)


def suits_spqr(e: Estimates) -> bool:
    """A dense row fills R completely. That matters little if R is fairly full without it, or if
    long columns would fill the augmented system's factor even more."""
    is_the_lesser_fill = e.size <= _FULL_R_UP_TO and e.size**2 < e.column_pairs
    is_full_anyway = e.size**2 < 10 * e.factor_entries
    return e.has_spqr and (not e.dense_rows or is_full_anyway or is_the_lesser_fill)


def _sparse_qr(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    work, memory = costs.preparation(e)
    # R is the Cholesky factor; each row of A adds a Householder vector as wide as its front.
    entries, by_spqr = max(e.factor_entries, costs.likely_entries(e)), suits_spqr(e)
    cholesky_flops = e.factor_flops if e.ordered else 10 * entries
    if by_spqr and e.dense_rows:
        entries, cholesky_flops = e.size**2 / 2, e.size**3 / 3
    stored = entries * (3 + max(e.rows, e.cols) / max(e.size, 1)) + e.dense_rows * e.size
    flops = cholesky_flops * stored / (entries + 1)
    work += 1e6 + (100 * stored + 0.1 * flops) * (1 if by_spqr else 5)
    return work, memory + (16 if by_spqr else 100) * stored


MODELS: dict[Kind, Model] = {
    Kind.BAND: _band,
    Kind.SPARSE: _sparse,
    Kind.DENSE_QR: _dense_qr,
    Kind.SPARSE_QR: _sparse_qr,
    Kind.BAND_LU: _band_lu,
    Kind.SPARSE_LU: functools.partial(_sparse, kind=Kind.SPARSE_LU),
}
