"""Work and memory of each route, from counts alone.

Work is in nominal nanoseconds; only ratios matter. `python -m perf.cost_model` measures the
constants.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from .._direct import band, dense_qr, lu
from .._preconditioners.laplacians import Fields
from .._preconditioners.normal_inverse import dense_row_memory
from .._problems.base import vector_memory
from .._problems.sources import BYTES_PER_FORMED_ENTRY

PRODUCT_PER_NONZERO = 0.7
DIAGONALS_PER_NONZERO = 0.27
STENCIL_PER_NONZERO = 0.12
VECTORS_PER_UNKNOWN = 2.5
STREAM_PER_BYTE = 0.08
CACHE_BYTES = 32e6
BASIS_PER_UNKNOWN = 12.0  # two passes over half of GMRES's basis
FORM_PER_PAIR = 2.5
FORM_PER_ENTRY = 14.0
ORDER_PER_ENTRY = 55.0
ORDER_PER_UNKNOWN = 200.0
ORDER_PER_VISIT = 4.5
DISSECT_PER_UNKNOWN = 4500.0
DISSECT_PER_ENTRY = 350.0
BAND_PER_ENTRY = 6.0
BAND_PER_FLOP = 0.025
ENVELOPE_PER_ENTRY = 3.0
ENVELOPE_PER_FLOP = 0.022
SOLVE_PER_ENTRY = 1.1
TRIANGULAR_PER_ENTRY = 2.0
RANDOMIZED_PER_ENTRY = 80.0
AGGREGATE_PER_ENTRY = 50.0
CYCLE_PER_ENTRY = 6.0
THRESHOLD_PER_ENTRY = 90.0
THRESHOLD_LENGTH = 50.0  # of the columns up to which that holds
DENSE_QR_PER_FLOP = 0.07
STEP_OVERHEAD = 300.0
CYCLE_OVERHEAD = 2.5e5  # of the coarse levels, which one thread visits many times
ROUTE_OVERHEAD = 1e5
LOOK_OVERHEAD = 5e4  # of reading the rate of convergence, and weighing the other routes
SWEEP = 1.7  # one product with A and one with A', from one reading, cost as much as this many


class FactorCost(NamedTuple):
    per_entry: float
    per_flop: float
    bytes_per_entry: float

    def work(self, entries: float, flops: float) -> float:
        return self.per_entry * entries + self.per_flop * flops


FACTOR = {
    "built-in": FactorCost(10.0, 0.011, 12),
    "up-looking": FactorCost(5.0, 0.3, 12),
    "CHOLMOD": FactorCost(32.0, 0.02, 14),
    "SuperLU": FactorCost(85.0, 0.15, 52),  # L and U, and the copy through which SciPy shows them
}

# Steps that a well-conditioned problem takes with Jacobi, and any Laplacian with approximate
# Cholesky or multigrid; and the factor by which a threshold factor usually cuts Jacobi's.
TYPICAL_STEPS = 40
RANDOMIZED_STEPS = 35
MULTIGRID_STEPS = 17
THRESHOLD_SPEEDUP = 5.0
MESH_SPEEDUP = 12.0
DIAGONALS_SPEEDUP = 16.0  # on a grid; more for a wide stencil, whose factor has room for more
STEPS_PER_COVARIATE = 6  # for an incomplete factor, which does not resolve them
_EVEN_EDGE = 0.25  # of the diagonal; multigrid slows where single edges have more
_STEPS_PER_ROUGHNESS = 25
_STEPS_PER_COUPLING = 35  # of fields, which multigrid leaves out
_LATER_SOLVES = 1.5  # a batch saves multigrid less than it saves a factor
_BENDING_STEPS = 100
_FIRM_COUPLING = 0.2
_TRIAL_FROM_SIZE = 5000
_TRIAL_FROM_ENTRIES = 100_000

# A'A is formed for a share of the work if its band is narrow: the sums of a row lie side by side.
_QUICK_BAND_UP_TO = 64
_QUICK_BAND_SHARE = 0.35

_UP_LOOKING_UP_TO = 200_000  # entries
SMALL_FILL = 2.5  # entries of a factor for each of the matrix, until an ordering tells

# Nested dissection leaves about this share of the flops, where flops dominate.
DISSECTED_SHARE = 0.45


class Kind(enum.StrEnum):
    INCOMPLETE = "incomplete Cholesky"
    MULTIGRID = "multigrid"
    BAND = "band or dense Cholesky"
    SPARSE = "sparse Cholesky"
    DENSE_QR = "dense QR"
    SPARSE_QR = "sparse QR"
    BAND_LU = "band or dense LU"
    SPARSE_LU = "sparse LU"


class Estimates(NamedTuple):
    """All that is known of a problem so far. "The matrix" is the symmetric one to be factored."""

    rows: int
    cols: int
    nonzeros: int
    threads: int
    least_squares: bool
    size: int
    bandwidth: int
    entries: float  # in one triangle; a bound until `formed`
    pairs: float = 0.0  # products needed to form it
    dense_rows: int = 0
    covariates: int = 0  # dense columns beside a fixed effect, once the Jacobi route has found them
    reach: float = math.inf  # the root mean square length of a row of its envelope
    on_diagonals: bool = False  # whether the entries of A lie on a few
    is_stencil: bool = False  # and are constant along them
    layers: float = 0.0  # across a grid of three dimensions with even coefficients
    formed: bool = False
    may_read_formed: bool = False  # whether steps go on with the formed A'A, if it is smaller
    may_sample: bool = False  # whether an estimate of `entries` is still worth taking
    sampled_entries: float = 0.0
    laplacian_like: bool | None = None  # None until classified
    fields: Fields | None = None  # if it suits multigrid
    condition: float = math.inf  # with Jacobi's scaling, as far as a dominant diagonal bounds it
    mesh_width: float = 0.0  # if it is numbered like a mesh, the size of a cross-section
    level_width: float = 0.0  # else, with even degrees, the mean size of a breadth-first level
    small_world_depth: int = 0  # of a Laplacian's graph that is crossed in a few hops
    even_degrees: bool | None = None  # as a mesh has, however it is numbered
    threshold_speedup: float = 0.0  # over Jacobi, once a threshold factor has been tried on a part
    factor_entries: float = 0.0  # exact if `ordered`, else a lower bound
    factor_flops: float = 0.0
    ordered: bool = False
    dearer_than: float = 0.0  # the budget under which the ordering was given up
    may_dissect: bool = False
    backend: str = "built-in"
    has_spqr: bool = True
    strong_diagonal: bool = True  # so that LU seldom pivots away from the order
    static_pivots: bool = False  # whether the built-in LU, which exchanges no rows, may serve
    solves: float = 1.0  # right-hand sides expected
    factorizations: float = 1.0  # expected on one ordering


class Option(NamedTuple):
    work: float
    memory: float
    kind: Kind


def _threaded(work: float, e: Estimates) -> float:
    return work if work < 2e4 else work / min(0.2 + 0.8 * e.threads, work / 2e4)


def streamed_bytes(nonzeros: int, unknowns: int, *, is_stencil: bool) -> float:
    """What a step moves beyond the cache: eight passes over a vector and, unless they are
    constant, two for the scaling and one over the entries."""
    varying = 0.0 if is_stencil else 16.0 * unknowns + 10.0 * nonzeros
    return 64.0 * unknowns + varying - CACHE_BYTES


def step_work(e: Estimates) -> float:
    """One Jacobi-preconditioned step, which its arithmetic or else memory holds up."""
    visits = (SWEEP if e.least_squares else 1.0) * (e.nonzeros + e.rows)
    along_diagonals = STENCIL_PER_NONZERO if e.is_stencil else DIAGONALS_PER_NONZERO
    product = (along_diagonals if e.on_diagonals else PRODUCT_PER_NONZERO) * visits
    stream = STREAM_PER_BYTE * streamed_bytes(e.nonzeros, e.cols, is_stencil=e.is_stencil)
    return STEP_OVERHEAD + _threaded(max(product + VECTORS_PER_UNKNOWN * e.cols, stream), e)


def krylov_step_work(e: Estimates) -> float:
    """The same in a recurrence that may go on with the formed matrix."""
    if not (e.may_read_formed and e.formed and e.size == e.cols and not e.dense_rows):
        return step_work(e)
    formed = e._replace(least_squares=False, rows=e.size, nonzeros=int(2 * e.entries))
    return min(step_work(e), step_work(formed._replace(is_stencil=False)))


def absorbed_step_work(e: Estimates, factor_entries: float = 0.0) -> float:
    """With an effect eliminated; the rows no longer hold it, nor the covariates."""
    entries = max(e.nonzeros - (1 + e.covariates) * e.rows, e.rows)
    product = PRODUCT_PER_NONZERO * SWEEP * (entries + e.rows)
    return STEP_OVERHEAD + _threaded(product, e) + SOLVE_PER_ENTRY * factor_entries


def gmres_step_work(e: Estimates) -> float:
    return step_work(e) + _threaded(BASIS_PER_UNKNOWN * e.cols, e)


def _cross_section(e: Estimates) -> float:
    """Or 0. A small world has no cut much better than a level, unless it is nearly a tree."""
    if e.small_world_depth and e.entries >= 4 * e.size:
        return 2 * e.size / e.small_world_depth
    return e.mesh_width


def _is_solid(width: float, e: Estimates) -> bool:
    """Whether a mesh with this cross-section has more than two dimensions."""
    return width > 3 * math.sqrt(e.size)


def growth_with_degree(size: int, entries: float) -> float:
    """Of a randomized factor's cost for each entry, over that of a plane mesh's."""
    neighbours = 2 * entries / size - 2
    return min(max((neighbours - 4) / 5, 1.0), 4.0)


def _randomized_growth(e: Estimates) -> float:
    """Of its factor's cost, over that on a mesh of two dimensions."""
    by_degree = growth_with_degree(e.size, e.entries) if e.laplacian_like else 1.0
    spread = min(60 / e.small_world_depth, 6) if e.small_world_depth else 1.0
    return max(1.6 if _is_solid(e.mesh_width, e) else 1.0, spread, by_degree)


def incomplete_step_work(e: Estimates) -> float:
    entries = _likely_entries(e)
    is_threshold = e.laplacian_like is False
    factor = 2.0 * entries + 3 * e.size if is_threshold else 1.7 * _randomized_growth(e) * entries
    return krylov_step_work(e) + _threaded(TRIANGULAR_PER_ENTRY * (factor + 2 * e.size), e)


def _entries_within_fields(e: Estimates) -> float:
    return (_likely_entries(e) - e.size) / (e.fields.number if e.fields else 1) + e.size


def multigrid_step_work(e: Estimates) -> float:
    cycle = CYCLE_OVERHEAD + _threaded(CYCLE_PER_ENTRY * _entries_within_fields(e), e)
    return krylov_step_work(e) + cycle + 2 * SOLVE_PER_ENTRY * e.dense_rows * e.size


def factor_step_work(e: Estimates) -> float:
    """One step preconditioned by the complete factor."""
    entries = e.factor_entries or unordered_factor(e.size, e.bandwidth, e.reach).entries
    return 2e4 + step_work(e) + SOLVE_PER_ENTRY * (entries + e.dense_rows * e.size)


def _likely_entries(e: Estimates) -> float:
    """Long rows overlap far more than the bound allows for."""
    if e.formed:
        return e.entries
    guess = e.nonzeros + e.size - 0.75 * e.covariates * (e.rows - e.size)
    return min(e.entries, e.sampled_entries or max(guess, e.size))


def _preparation(e: Estimates) -> tuple[float, float]:
    """Work and memory common to every route that starts from the symmetric matrix."""
    entries = _likely_entries(e)
    memory = vector_memory(e.rows, e.cols, e.nonzeros) + 12 * entries
    if not e.least_squares:
        return ROUTE_OVERHEAD * e.solves, memory
    work = (2 * ROUTE_OVERHEAD + 4 * step_work(e)) * e.solves
    if not e.formed:
        forming = _threaded(FORM_PER_PAIR * e.pairs + 6 * e.nonzeros, e) + FORM_PER_ENTRY * entries
        work += forming * (_QUICK_BAND_SHARE if e.bandwidth <= _QUICK_BAND_UP_TO else 1.0)
    memory += (BYTES_PER_FORMED_ENTRY - 12) * entries + dense_row_memory(e.dense_rows, e.size)
    return work, memory


def _solves(e: Estimates) -> float:
    return (3 if e.least_squares else 1) * e.solves + 0.15 * e.dense_rows


class Unordered(NamedTuple):
    """The cheapest Cholesky factor in the matrix's own order."""

    backend: str
    work: float
    entries: float


def envelope_work(entries: float, flops: float) -> float:
    return ENVELOPE_PER_ENTRY * entries + ENVELOPE_PER_FLOP * flops


def unordered_factor(size: int, bandwidth: int, reach: float) -> Unordered:
    reach = min(reach, band.reach(size, bandwidth))
    if bandwidth > band.NARROW_UP_TO and band.suits_envelope(size, bandwidth, reach):
        entries = band.envelope_entries(size, reach)
        return Unordered("envelope", envelope_work(entries, size * reach**2), entries)
    entries = band.entries(size, bandwidth)
    work = BAND_PER_ENTRY * entries + BAND_PER_FLOP * band.flops(size, bandwidth)
    return Unordered("narrow band" if bandwidth <= band.NARROW_UP_TO else "LAPACK", work, entries)


def _band(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    (work, memory), factor = _preparation(e), unordered_factor(e.size, e.bandwidth, e.reach)
    solving = SOLVE_PER_ENTRY * _solves(e) / 2 * factor.entries
    return work + factor.work + solving, memory + 8 * factor.entries


def ordering_work(size: int, entries: float) -> float:
    return ORDER_PER_ENTRY * entries + ORDER_PER_UNKNOWN * size


def order_work(e: Estimates) -> float:
    return ordering_work(e.size, _likely_entries(e))


def _dissection_work(e: Estimates) -> float:
    return DISSECT_PER_UNKNOWN * e.size + DISSECT_PER_ENTRY * e.entries


def factor_cost(e: Estimates, kind: Kind) -> FactorCost:
    if kind is not Kind.SPARSE_LU:
        return FACTOR[e.backend]
    if e.static_pivots:  # two factors, and the solves that test and refine them
        one = FACTOR["built-in"]
        return FactorCost(2 * one.per_entry + 3 * SOLVE_PER_ENTRY, 2 * one.per_flop, 22)
    # Pivoting off the diagonal fills as A'A does: a few times what A + A' predicts.
    cost, growth = FACTOR["SuperLU"], 1 if e.strong_diagonal else 3
    return FactorCost(growth * cost.per_entry, growth**2 * cost.per_flop, growth * 32)


def own_backend(entries: float, flops: float, solves: float = 1.0) -> str:
    """Panels repay their set-up on long columns, among threads, or with several right sides."""
    is_thin = FACTOR["up-looking"].work(entries, flops) < FACTOR["built-in"].work(entries, flops)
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


def _sparse(e: Estimates, _jacobi_steps: float, kind: Kind = Kind.SPARSE) -> tuple[float, float]:
    work, memory = _preparation(e)
    cost, entries = factor_cost(e, kind), _likely_entries(e)
    memory += cost.bytes_per_entry * max(e.factor_entries, entries) + 24 * entries + 150 * e.size
    per_entry = cost.per_entry + SOLVE_PER_ENTRY * _solves(e)
    work += 1.5 * ROUTE_OVERHEAD + 5 * entries
    if not e.ordered:
        # As if the factor turns out small. A mesh's has n log n entries, and the clique of its
        # cross-section; most large Laplacians, and graphs of even degree, are meshes or worse.
        is_regular = e.laplacian_like or e.even_degrees or e.on_diagonals
        width = _cross_section(e)
        like_mesh = width or (is_regular and e.size > 50_000)
        fill = _mesh_fill(e.size, entries) if like_mesh else SMALL_FILL
        guess = order_work(e) / e.factorizations + per_entry * fill * entries
        guess += cost.per_flop * 2 * width**3
        if not width and _is_solid(e.level_width, e):
            # A tree's levels are wide too, so they can only put the ordering off.
            further = max(5 * e.level_width**2 - fill * entries, 0.0)
            guess += min(cost.work(further, 2 * e.level_width**3), 3 * order_work(e))
        return work + max(guess, 2 * e.dearer_than), memory
    arithmetic = cost.per_flop * e.factor_flops
    if worth_dissecting(e, kind):
        arithmetic = DISSECTED_SHARE * arithmetic + _dissection_work(e)
    return work + per_entry * e.factor_entries + arithmetic, memory


def _band_lu(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    entries = lu.band_entries(e.size, e.bandwidth)
    work = ROUTE_OVERHEAD + 30.0 * e.nonzeros + BAND_PER_ENTRY * entries
    memory = vector_memory(e.rows, e.cols, e.nonzeros) + 40.0 * e.nonzeros + 8 * entries
    work += SOLVE_PER_ENTRY * (e.solves - 1) / 2 * entries
    return work + BAND_PER_FLOP * lu.band_flops(e.size, e.bandwidth), memory


def may_try_threshold(e: Estimates) -> bool:
    """Grids keep to the model, and in a small matrix a trial costs more than a wrong guess."""
    is_unknown = e.laplacian_like is False and not (e.threshold_speedup or e.on_diagonals)
    return is_unknown and e.size >= _TRIAL_FROM_SIZE and e.entries >= _TRIAL_FROM_ENTRIES


def usual_speedup(e: Estimates) -> float:
    return MESH_SPEEDUP if e.even_degrees else THRESHOLD_SPEEDUP


def likely_speedup(e: Estimates, on_a_part: float | None) -> float:
    """A small part of a solid mesh shows half the gain, so only a poor showing lowers the guess."""
    if on_a_part is not None and on_a_part < THRESHOLD_SPEEDUP:
        return on_a_part
    return max(on_a_part or 0.0, usual_speedup(e))


def _threshold_steps(e: Estimates, jacobi_steps: float, length: float) -> float:
    if e.threshold_speedup:
        return 4 + jacobi_steps / e.threshold_speedup
    if e.on_diagonals:
        return 10 + jacobi_steps / max(DIAGONALS_SPEEDUP, 2 * length)
    if e.even_degrees and may_try_threshold(e):  # the better case, until it is known
        return 4 + jacobi_steps / max(MESH_SPEEDUP, 2 * length)
    return 10 + jacobi_steps / usual_speedup(e)


def _incomplete(e: Estimates, jacobi_steps: float) -> tuple[float, float]:
    work, memory = _preparation(e)
    entries = _likely_entries(e)
    if e.laplacian_like is False:
        length = entries / max(e.size, 1)  # a column meets about as many others, each as long
        set_up = THRESHOLD_PER_ENTRY * max(1.0, length / THRESHOLD_LENGTH)
        steps = _threshold_steps(e, min(jacobi_steps, 20.0 * e.size), length)
    else:  # the better case, until it is known
        set_up, steps = (
            RANDOMIZED_PER_ENTRY * _randomized_growth(e),
            RANDOMIZED_STEPS + e.dense_rows,
        )
    steps += STEPS_PER_COVARIATE * e.covariates
    work += 3 * ROUTE_OVERHEAD + set_up * entries + e.solves * steps * incomplete_step_work(e)
    return work, memory + 70 * entries + 200 * e.size


def _multigrid_steps(e: Estimates) -> float:
    """Coupled fields can turn or bend at little cost, unless they fill a compact solid."""
    if e.fields is None:
        return math.inf
    width = (e.mesh_width or e.level_width) / math.sqrt(e.fields.number)
    is_compact = e.laplacian_like is None or _is_solid(width, e)  # the better case, until known
    bending = 0.0 if is_compact else _BENDING_STEPS * min(e.fields.coupling / _FIRM_COUPLING, 1.0)
    rough = _STEPS_PER_ROUGHNESS * max(e.fields.heaviest - _EVEN_EDGE, 0.0)
    return MULTIGRID_STEPS + rough + _STEPS_PER_COUPLING * e.fields.coupling + bending


def _multigrid(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    (work, memory), entries = _preparation(e), _likely_entries(e)
    work += 3 * ROUTE_OVERHEAD + _threaded(AGGREGATE_PER_ENTRY * _entries_within_fields(e), e)
    solves = 1 + _LATER_SOLVES * (e.solves - 1)
    work += solves * (_multigrid_steps(e) + e.dense_rows) * multigrid_step_work(e)
    return work, memory + 70 * entries + 120 * e.size


def renumbered_memory(kind: Kind, e: Estimates) -> float:
    """Of an approximate inverse's route with a renumbered copy of the matrix."""
    return option(kind, e, 0.0).memory + 36 * e.entries + 40 * e.size


def dense_qr_work(rows: int, cols: int) -> float:
    return ROUTE_OVERHEAD + DENSE_QR_PER_FLOP * dense_qr.flops(rows, cols) + 10.0 * rows * cols


def _dense_qr(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    return dense_qr_work(e.rows, e.cols), dense_qr.memory(e.rows, e.cols)


def suits_spqr(e: Estimates) -> bool:
    """A dense row fills R completely, which matters little if R is fairly full without it."""
    return e.has_spqr and (not e.dense_rows or e.size**2 < 10 * e.factor_entries)


def _sparse_qr(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    work, memory = _preparation(e)
    # R is the Cholesky factor; each row of A adds a Householder vector as wide as its front.
    entries, by_spqr = max(e.factor_entries, _likely_entries(e)), suits_spqr(e)
    cholesky_flops = e.factor_flops if e.ordered else 10 * entries
    if by_spqr and e.dense_rows:
        entries, cholesky_flops = e.size**2 / 2, e.size**3 / 3
    stored = entries * (3 + max(e.rows, e.cols) / max(e.size, 1)) + e.dense_rows * e.size
    flops = cholesky_flops * stored / (entries + 1)
    work += 1e6 + (100 * stored + 0.1 * flops) * (1 if by_spqr else 5)
    return work, memory + (16 if by_spqr else 100) * stored


_MODELS: dict[Kind, Callable[[Estimates, float], tuple[float, float]]] = {
    Kind.BAND: _band,
    Kind.SPARSE: _sparse,
    Kind.INCOMPLETE: _incomplete,
    Kind.MULTIGRID: _multigrid,
    Kind.DENSE_QR: _dense_qr,
    Kind.SPARSE_QR: _sparse_qr,
    Kind.BAND_LU: _band_lu,
    Kind.SPARSE_LU: functools.partial(_sparse, kind=Kind.SPARSE_LU),
}


def option(kind: Kind, e: Estimates, jacobi_steps: float = math.inf) -> Option:
    """What a route would cost from here on, given the steps that Jacobi would still take."""
    return Option(*_MODELS[kind](e, jacobi_steps), kind)
