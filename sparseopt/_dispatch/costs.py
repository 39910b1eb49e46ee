"""Work and memory of each route, from counts alone.

Work is in nominal nanoseconds of one core; only ratios matter. `python -m perf.cost_model`
measures the constants.
"""

import enum
from dataclasses import dataclass

from .._direct import band, dense_qr
from .._preconditioners.normal_inverse import dense_row_memory
from .._problems.sources import BYTES_PER_FORMED_ENTRY

PRODUCT_PER_NONZERO = 0.9
VECTORS_PER_UNKNOWN = 3.0
FORM_PER_PAIR = 1.5
FORM_PER_ENTRY = 14.0
ORDER_PER_ENTRY = 60.0
ORDER_PER_UNKNOWN = 150.0
ORDER_PER_VISIT = 2.5
DISSECT_PER_ENTRY = 900.0
FACTOR_PER_ENTRY = 12.0
FACTOR_PER_FLOP = 0.035
SUPERLU_PER_ENTRY = 60.0
SUPERLU_PER_FLOP = 0.4
BAND_PER_ENTRY = 5.0
BAND_PER_FLOP = 0.04
SOLVE_PER_ENTRY = 1.8
RANDOMIZED_PER_ENTRY = 70.0
THRESHOLD_PER_ENTRY = 130.0
DENSE_QR_PER_FLOP = 0.15
STEP_OVERHEAD = 300.0
ROUTE_OVERHEAD = 1.5e5

# Steps that a well-conditioned problem takes with Jacobi, and any Laplacian with approximate
# Cholesky; and the factor by which a threshold factor usually cuts Jacobi's.
TYPICAL_STEPS = 40
RANDOMIZED_STEPS = 32
THRESHOLD_SPEEDUP = 6.0

# Nested dissection leaves about this share of the flops, where flops dominate.
DISSECTED_SHARE = 0.45


class Kind(enum.Enum):
    JACOBI = "a diagonal preconditioner"
    INCOMPLETE = "incomplete Cholesky"
    BAND = "band or dense Cholesky"
    SPARSE = "sparse Cholesky"
    DENSE_QR = "dense QR"
    SPARSE_QR = "sparse QR"


@dataclass(frozen=True)
class Estimates:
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
    formed: bool = False
    laplacian_like: bool | None = None
    factor_entries: float = 0.0  # exact if `ordered`, else a lower bound
    factor_flops: float = 0.0
    ordered: bool = False
    dearer_than: float = 0.0  # the budget under which the ordering was given up
    dissected: bool = False
    has_cholmod: bool = True
    has_spqr: bool = True


@dataclass(frozen=True)
class Option:
    kind: Kind
    work: float
    memory: float


def _threaded(work: float, e: Estimates) -> float:
    return work / min(1 + 0.8 * (e.threads - 1), max(1.0, work / 2e4))


def step_work(e: Estimates) -> float:
    """One Jacobi-preconditioned step."""
    products = (1.6 if e.least_squares else 1.0) * (e.nonzeros + e.rows)
    return STEP_OVERHEAD + _threaded(
        PRODUCT_PER_NONZERO * products + VECTORS_PER_UNKNOWN * e.cols, e
    )


def incomplete_step_work(e: Estimates) -> float:
    entries = _likely_entries(e)
    factor = 1.7 * entries if e.laplacian_like else 2.0 * entries + 3 * e.size
    return step_work(e) + _threaded(SOLVE_PER_ENTRY * (factor + 2 * e.size), e)


def vector_memory(rows: int, cols: int, nonzeros: int) -> float:
    """What any route needs: offsets, narrowed copies of the entries, and the vectors."""
    return 8.0 * (4 * rows + 14 * cols) + 6.0 * nonzeros


def _likely_entries(e: Estimates) -> float:
    """Long rows overlap far more than the bound allows for."""
    return e.entries if e.formed else min(e.entries, 2.0 * e.nonzeros + e.size)


def _form_work(e: Estimates) -> float:
    if e.formed or not e.least_squares:
        return 0.0
    return _threaded(
        FORM_PER_PAIR * e.pairs + 6 * e.nonzeros, e
    ) + FORM_PER_ENTRY * _likely_entries(e)


def order_work(e: Estimates) -> float:
    return ORDER_PER_ENTRY * _likely_entries(e) + ORDER_PER_UNKNOWN * e.size


def _solves(e: Estimates) -> float:
    return (4 if e.least_squares else 1) + 0.5 * e.dense_rows


def work_per_flop(e: Estimates) -> float:
    return FACTOR_PER_FLOP if e.has_cholmod else SUPERLU_PER_FLOP


def worth_dissecting(e: Estimates) -> bool:
    saving = (1 - DISSECTED_SHARE) * work_per_flop(e) * e.factor_flops
    return (
        e.has_cholmod and e.ordered and not e.dissected and saving > DISSECT_PER_ENTRY * e.entries
    )


def _sparse_work(e: Estimates) -> float:
    per_entry = FACTOR_PER_ENTRY if e.has_cholmod else SUPERLU_PER_ENTRY
    per_entry += SOLVE_PER_ENTRY * _solves(e)
    if not e.ordered:  # as if the factor turns out small: only the ordering can tell
        return max(order_work(e) + per_entry * 3 * _likely_entries(e), 2 * e.dearer_than)
    flops = work_per_flop(e) * e.factor_flops
    if worth_dissecting(e):
        flops = DISSECTED_SHARE * flops + DISSECT_PER_ENTRY * e.entries
    return 25 * e.entries + per_entry * e.factor_entries + flops


def _incomplete_work(e: Estimates, jacobi_steps: float) -> float:
    if e.laplacian_like is False:
        steps = 10 + min(jacobi_steps, 20.0 * e.size) / THRESHOLD_SPEEDUP
        return THRESHOLD_PER_ENTRY * _likely_entries(e) + steps * incomplete_step_work(e)
    set_up = RANDOMIZED_PER_ENTRY * _likely_entries(e)  # the better case, until it is known
    return set_up + (RANDOMIZED_STEPS + e.dense_rows) * incomplete_step_work(e)


def options(e: Estimates, jacobi_steps: float) -> list[Option]:
    """Every route that needs A's entries, given the steps that Jacobi would still take."""
    entries = _likely_entries(e)
    work = ROUTE_OVERHEAD + _form_work(e) + (5 if e.least_squares else 2) * step_work(e)
    held = vector_memory(e.rows, e.cols, e.nonzeros) + dense_row_memory(e.dense_rows, e.size)
    held += (BYTES_PER_FORMED_ENTRY if e.least_squares else 12) * entries
    band_entries = band.entries(e.size, e.bandwidth)
    band_work = (BAND_PER_ENTRY + SOLVE_PER_ENTRY * _solves(e) / 2) * band_entries
    band_work += BAND_PER_FLOP * band.flops(e.size, e.bandwidth)
    factor_entries = max(e.factor_entries, entries)
    factor_memory = (14 if e.has_cholmod else 52) * factor_entries + 24 * entries + 150 * e.size
    incomplete_memory = 70 * entries + 200 * e.size
    found = [
        Option(Kind.BAND, work + band_work, held + 8 * band_entries),
        Option(Kind.SPARSE, work + ROUTE_OVERHEAD + _sparse_work(e), held + factor_memory),
        Option(Kind.INCOMPLETE, work + _incomplete_work(e, jacobi_steps), held + incomplete_memory),
    ]
    if e.least_squares:
        found += _qr_options(e, work, held, factor_entries)
    return found


def _qr_options(e: Estimates, work: float, held: float, factor_entries: float) -> list[Option]:
    dense_work = 0.5 * ROUTE_OVERHEAD + DENSE_QR_PER_FLOP * dense_qr.flops(e.rows, e.cols)
    dense_work += 10.0 * e.rows * e.cols
    # R is the Cholesky factor; each row of A adds a Householder vector as wide as its front.
    stored = factor_entries * (3 + max(e.rows, e.cols) / max(e.size, 1)) + e.dense_rows * e.size
    by_spqr = e.has_spqr and not e.dense_rows
    flops = (e.factor_flops if e.ordered else 10 * factor_entries) * stored / (factor_entries + 1)
    sparse_work = work + 1e6 + (100 * stored + 0.1 * flops) * (1 if by_spqr else 20)
    return [
        Option(Kind.DENSE_QR, dense_work, dense_qr.memory(e.rows, e.cols)),
        Option(Kind.SPARSE_QR, sparse_work, held + (16 if by_spqr else 100) * stored),
    ]
