"""What every route's cost is made of, from counts alone.

Work is in nominal nanoseconds; only ratios matter. `python -m perf.cost_model` measures the
constants.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

from .._preconditioners.dense_rows import dense_row_memory
from .._preconditioners.fields import Fields
from .._problems.base import vector_memory
from .._problems.sources import BYTES_PER_FORMED_ENTRY
from .grid_outlook import Grid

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
NODE_SET_UP_PER_NUMBER = 16.0  # of the blocks that a cycle on nodes reads
NODE_CYCLE_PER_NUMBER = 2.6
HALVE_PER_LINK = 14.0  # of the stencils that a cycle on a grid reads
GRID_CYCLE_PER_LINK = 2.0
THRESHOLD_PER_ENTRY = 90.0
THRESHOLD_LENGTH = 50.0  # of the columns up to which that holds
WOODBURY_PER_UNKNOWN = 4.0
WOODBURY_PER_ROW = 15.0
WOODBURY_OVERHEAD = 2e4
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

TYPICAL_STEPS = 40  # of a well-conditioned problem with Jacobi

# A'A is formed for a share of the work if its band is narrow: the sums of a row lie side by side.
_QUICK_BAND_UP_TO = 64
_QUICK_BAND_SHARE = 0.35


class Kind(enum.StrEnum):
    INCOMPLETE = "incomplete Cholesky"
    MULTIGRID = "multigrid"
    GRID = "multigrid on a grid"
    TWO_WAY = "unsymmetric multigrid"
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
    fields: Fields | None = None  # if it suits multigrid by aggregation
    two_way: bool = False  # whether it is unsymmetric, and may suit that too
    grid: Grid | None = None  # if it may be a stencil on one
    condition: float = math.inf  # with Jacobi's scaling, as far as a dominant diagonal bounds it
    mesh_width: float = 0.0  # if it is numbered like a mesh, the size of a cross-section
    level_width: float = 0.0  # else, with even degrees, the mean size of a breadth-first level
    doubts_width: bool = False  # the former, once the steps have cost several orderings
    small_world_depth: int = 0  # of a Laplacian's graph that is crossed in a few hops
    separator: int | None = None  # with uneven degrees, once the graph has been bisected
    is_tangled: bool = False  # whether that was large, which holds after it has lapsed
    wide_cut: int | None = None  # a separator that a slow ordering bears out, once one is sought
    even_degrees: bool | None = None  # as a mesh has, however it is numbered
    suits_threshold: bool = False  # as a graph that is dominant only once it is scaled does
    threshold_speedup: float = 0.0  # over Jacobi, once a threshold factor has been tried on a part
    threshold_density: float = math.inf  # its entries there, over the matrix's
    factor_entries: float = 0.0  # exact if `ordered`, else a lower bound
    factor_flops: float = 0.0
    ordered: bool = False
    dearer_than: float = 0.0  # the budget under which the ordering was given up
    may_dissect: bool = False
    backend: str = "built-in"
    has_spqr: bool = True
    column_pairs: float = 0.0  # as for `Source`, once sparse QR is weighed beside dense rows
    strong_diagonal: bool = True  # so that LU seldom pivots away from the order
    static_pivots: bool = False  # whether the built-in LU, which exchanges no rows, may serve
    solves: float = 1.0  # right-hand sides expected
    factorizations: float = 1.0  # expected on one ordering


# A route's work and memory, given the steps that Jacobi would still take.
Model = Callable[[Estimates, float], tuple[float, float]]


def threaded(work: float, e: Estimates) -> float:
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
    return STEP_OVERHEAD + threaded(max(product + VECTORS_PER_UNKNOWN * e.cols, stream), e)


def krylov_step_work(e: Estimates) -> float:
    """The same in a recurrence that may go on with the formed matrix."""
    if not (e.may_read_formed and e.formed and e.size == e.cols and not e.dense_rows):
        return step_work(e)
    formed = e._replace(least_squares=False, rows=e.size, nonzeros=int(2 * e.entries))
    return min(step_work(e), step_work(formed._replace(is_stencil=False)))


def absorbed_step_work(e: Estimates, factor_entries: float, share: float) -> float:
    """With an effect eliminated; the rows no longer hold it, nor the covariates. A product may
    take only a `share` of the work of reading them."""
    entries = max(e.nonzeros - (1 + e.covariates) * e.rows, e.rows)
    product = PRODUCT_PER_NONZERO * SWEEP * share * (entries + e.rows)
    return STEP_OVERHEAD + threaded(product, e) + SOLVE_PER_ENTRY * factor_entries


def rows_apart_step_work(e: Estimates, heavy_rows: int) -> float:
    """Woodbury's formula takes several passes over a vector, on one thread."""
    woodbury = WOODBURY_OVERHEAD + WOODBURY_PER_UNKNOWN * e.cols + WOODBURY_PER_ROW * heavy_rows
    return krylov_step_work(e) + woodbury


def gmres_step_work(e: Estimates) -> float:
    return step_work(e) + threaded(BASIS_PER_UNKNOWN * e.cols, e)


def is_solid(width: float, e: Estimates) -> bool:
    """Whether a mesh with this cross-section has more than two dimensions."""
    return width > 3 * math.sqrt(e.size)


def likely_entries(e: Estimates) -> float:
    """Long rows overlap far more than the bound allows for."""
    if e.formed:
        return e.entries
    guess = e.nonzeros + e.size - 0.75 * e.covariates * (e.rows - e.size)
    return min(e.entries, e.sampled_entries or max(guess, e.size))


def preparation(e: Estimates) -> tuple[float, float]:
    """Work and memory common to every route that starts from the symmetric matrix."""
    entries = likely_entries(e)
    memory = vector_memory(e.rows, e.cols, e.nonzeros) + 12 * entries
    if not e.least_squares:
        return ROUTE_OVERHEAD * e.solves, memory
    work = (2 * ROUTE_OVERHEAD + 4 * step_work(e)) * e.solves
    if not e.formed:
        forming = threaded(FORM_PER_PAIR * e.pairs + 6 * e.nonzeros, e) + FORM_PER_ENTRY * entries
        work += forming * (_QUICK_BAND_SHARE if e.bandwidth <= _QUICK_BAND_UP_TO else 1.0)
    memory += (BYTES_PER_FORMED_ENTRY - 12) * entries + dense_row_memory(e.dense_rows, e.size)
    return work, memory
