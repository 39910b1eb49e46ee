"""A Krylov method with a diagonal, incomplete, multigrid or given preconditioner."""

from collections.abc import Callable

from .._driver.krylov import Krylov, Watch
from .._driver.run import Run
from .._ext.cycle import Cycle
from .._ext.node_cycle import NodeCycle
from .._ext.operators import Operator, Scaled
from .._matrix import Symmetric
from .._preconditioners import incomplete
from .._preconditioners.fields import Fields
from .._preconditioners.grid_blocks import grid_inverse
from .._preconditioners.grid_layouts import Layout
from .._preconditioners.multigrid import multigrid_cycle
from .._preconditioners.node_multigrid import node_cycle
from .._preconditioners.null_pivots import faint_pivots, ground_if_null
from .._preconditioners.padded_nodes import Padded, PaddedCycle, padded_again
from .._preconditioners.renumbered import Approximate, Renumbered
from .._preconditioners.rescaled import rescaled
from .._problems.base import Problem
from .._result import Status
from .._types import Array
from .base import Route

# A smaller pivot would amplify the rounding noise along a null direction past the tolerance.
ICHOL_SHIFT = 1e-8

# In exact arithmetic these are CG, on A or on A'A, or at least search the same space.
_BATCHED = ("cg", "normal_cg", "cgls", "lsqr", "lsmr")


class Iterative(Route):
    blind_below = 1e-5

    def __init__(
        self, recurrence: str, M: Operator | None, label: str | None, detail: str = ""
    ) -> None:
        self.recurrence, self.M, self.preconditioner = recurrence, M, label
        self.can_batch = recurrence in _BATCHED
        self.method = "cgls" if recurrence == "normal_cg" else recurrence
        detail = detail or (f"the {label} preconditioner" if label else "no preconditioner")
        self.description = f"{self.method.upper()} with {detail}"

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        run.in_row_space &= self.M is None
        return self._krylov(run, watch).solve()

    def _krylov(self, run: Run, watch: Watch | None) -> Krylov:
        return Krylov(run, self.recurrence, self.M, watch)


def incomplete_inverse(
    problem: Problem,
    *,
    laplacian_like: bool,
    memory_to_renumber: float,
    shift: float,
    largest_shift: float,
) -> tuple[Operator, str]:
    """`shift` is for a randomized factor; a threshold factor always has one, up to the largest.
    Sets `problem.has_faint_pivots`."""

    def build(matrix: Symmetric, _order: Array | None) -> tuple[Approximate, str]:
        threads = problem.threads
        if laplacian_like:
            factor = incomplete.randomized_factor(matrix, threads, shift=shift)
        else:
            fill = incomplete.default_fill(matrix)
            factor = incomplete.threshold_factor(
                matrix, threads, fill=fill, shift=ICHOL_SHIFT, largest_shift=largest_shift
            )
            if faint := faint_pivots(factor, matrix):
                # Dense rows may hold what the rest leaves free.
                is_whole = problem.source is not None and not problem.source.dense_row_count
                problem.has_faint_pivots = not (is_whole and ground_if_null(factor, matrix, faint))
        detail = f"{factor.variant} incomplete Cholesky of {factor.entries:,} entries"
        if factor.shift > ICHOL_SHIFT:
            detail += f" and a shift of {factor.shift:.2g}"
        return factor.operator(threads), detail

    return _approximate_inverse(problem, build, memory_to_renumber)


def _recorded(cycle: Cycle | NodeCycle, problem: Problem) -> str:
    """Tells the problem what the cycle cannot resolve, and returns its description."""
    problem.has_faint_regions = cycle.faint > 0
    problem.has_faint_pivots |= isinstance(cycle, NodeCycle) and cycle.unresolved > 0
    return f"multigrid on {cycle.depth} level{'s' * (cycle.depth > 1)}"


def multigrid_inverse(
    problem: Problem, fields: Fields, memory_to_renumber: float
) -> tuple[Operator, str]:
    """Sets `problem.has_faint_regions` and `problem.has_faint_pivots`."""

    def build(matrix: Symmetric, order: Array | None) -> tuple[Approximate, str]:
        cycle: Cycle | NodeCycle
        threads, kind = problem.threads, ""
        if fields.is_rescaled:
            (matrix, v), kind = rescaled(matrix, threads), ", in units found by smoothing"
        if fields.number > 1:
            is_interleaved = fields.is_interleaved or order is not None
            cycle = node_cycle(matrix, fields.number, is_interleaved, threads)
            kind = f", for nodes of {fields.number} fields"
        else:
            cycle = multigrid_cycle(matrix, threads)
        M = Scaled(cycle, v) if fields.is_rescaled else cycle
        return M, _recorded(cycle, problem) + kind

    return _approximate_inverse(problem, build, memory_to_renumber, fields)


def padded_inverse(
    problem: Problem, padded: Padded, memory_to_renumber: float
) -> tuple[Operator, str]:
    """The same for nodes of which some lack a field."""

    def build(matrix: Symmetric, order: Array | None) -> tuple[Approximate, str]:
        whole, slots = padded if order is None else padded_again(matrix, padded.slots[order])
        cycle = node_cycle(whole, 3, True, problem.threads)
        detail = f"{_recorded(cycle, problem)}, for nodes of up to 3 fields"
        return PaddedCycle(cycle, slots), detail

    return _approximate_inverse(problem, build, memory_to_renumber, Fields())


def grid_route(problem: Problem, recurrence: str, layout: Layout) -> Iterative:
    assert problem.source is not None
    M, detail = grid_inverse(layout, problem.source.form())
    route = Iterative(recurrence, problem.source.whole_preconditioner(M), "multigrid", detail)
    route.can_batch = False  # one vector fills the registers already
    return route


def _approximate_inverse(
    problem: Problem,
    build: Callable[[Symmetric, Array | None], tuple[Approximate, str]],
    memory_to_renumber: float,
    fields: Fields | None = None,
) -> tuple[Operator, str]:
    """Of the problem's symmetric matrix, with its description. `build` is also told how that
    was renumbered."""
    source = problem.source
    assert source is not None
    matrix = source.form()
    has_room = problem.resources.memory.fits(memory_to_renumber)
    to_share = fields is not None and problem.threads > 1 and not problem.lies_on_diagonals
    order = incomplete.local_order(matrix, fields, to_share=to_share) if has_room else None
    if order is not None:
        matrix = matrix.renumbered(order, problem.threads)
    inner, detail = build(matrix, order)
    if order is None:
        return source.whole_preconditioner(inner), detail
    M = source.whole_preconditioner(Renumbered(inner, matrix.full, order, problem.threads))
    return M, f"{detail}, renumbered for the cache"
