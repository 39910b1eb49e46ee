"""Work and memory of the routes that iterate with an incomplete factor or multigrid."""

import math

from .._preconditioners.fields import Fields
from .._preconditioners.rescaled import SWEEPS
from . import costs
from .costs import Estimates, Kind, Model

# Steps that any Laplacian takes with approximate Cholesky or multigrid; and the factor by which a
# threshold factor usually cuts Jacobi's.
RANDOMIZED_STEPS = 35
MULTIGRID_STEPS = 17
THRESHOLD_SPEEDUP = 5.0
MESH_SPEEDUP = 12.0
H_MATRIX_SPEEDUP = 40.0  # unless its graph is a plane mesh
TANGLED_SPEEDUP = 15.0
DIAGONALS_SPEEDUP = 16.0  # on a grid; more for a wide stencil, whose factor has room for more
STEPS_PER_COVARIATE = 6  # for an incomplete factor, which does not resolve them
_TWO_WAY_STEPS, _SOLID_TWO_WAY_STEPS = 40, 24  # with those of the trial
_EVEN_EDGE = 0.25  # of the diagonal; multigrid slows where single edges have more
_STEPS_PER_ROUGHNESS = 25
_STEPS_PER_COUPLING = 25
_LATER_SOLVES = 1.5  # a batch saves multigrid less than it saves a factor
_BENDING_STEPS = 100
_BENDS_FROM = 0.75  # for the coupling; bars have 1
_RESCALED_PAUSE = 32  # steps
_GRID_OVERHEAD = 3e6
_BYTES_PER_LINK = 36  # in float32, and in float64 before and after a halving
_TANGLED_SET_UP = 1.5  # times that of a mesh, as it misses the cache
_SHIFTS_TRIED = 3
_USUAL_DENSITY = 1.4  # of a threshold factor, over the triangle's
_THINNEST = 0.25
_WIDE_FROM = 20  # entries in a row of a triangle
_DEAR_FLOPS = 2e4  # for each entry; beside such a factor a trial costs little
_TRIAL_FROM_SIZE = 5000
_TRIAL_FROM_ENTRIES = 100_000


def growth_with_degree(size: int, entries: float) -> float:
    """Of a randomized factor's cost for each entry, over that of a plane mesh's."""
    neighbours = 2 * entries / size - 2
    return min(max((neighbours - 4) / 5, 1.0), 4.0)


def _randomized_growth(e: Estimates) -> float:
    """Of its factor's cost, over that on a mesh of two dimensions."""
    by_degree = growth_with_degree(e.size, e.entries) if e.laplacian_like else 1.0
    spread = min(60 / e.small_world_depth, 6) if e.small_world_depth else 1.0
    return max(1.6 if costs.is_solid(e.mesh_width, e) else 1.0, spread, by_degree)


def _has_wide_stencil(e: Estimates) -> bool:
    return e.least_squares and e.on_diagonals and costs.likely_entries(e) >= _WIDE_FROM * e.size


def _thinness(e: Estimates) -> float:
    """Of a threshold factor, against the usual. Most of a blur's entries are dropped. In a square
    system that is a sign of a thin body, on which a small residual hides a large error."""
    if _has_wide_stencil(e) and may_try_threshold(e):  # the better case, until it is known
        return _THINNEST
    # After a poor trial, the whole may need a shift and another attempt.
    if e.threshold_speedup <= MESH_SPEEDUP or not e.least_squares:
        return 1.0
    return min(max(e.threshold_density / _USUAL_DENSITY, _THINNEST), 1.0)


def incomplete_step_work(e: Estimates) -> float:
    entries = costs.likely_entries(e)
    if e.laplacian_like is False:
        factor = 2.0 * _thinness(e) * entries + 3 * e.size
    else:
        factor = 1.7 * _randomized_growth(e) * entries
    solving = costs.TRIANGULAR_PER_ENTRY * (factor + 2 * e.size)
    return costs.krylov_step_work(e) + costs.threaded(solving, e)


def numbers_in_blocks(size: int, fields: Fields) -> float:
    """That a sweep over nodes reads; a node itself costs as much as three links."""
    return size * fields.number * (fields.neighbours / 2 + 3)


def _cycled_step_work(e: Estimates, cycle_work: float) -> float:
    cycle = costs.CYCLE_OVERHEAD + costs.threaded(cycle_work, e)
    return costs.krylov_step_work(e) + cycle + 2 * costs.SOLVE_PER_ENTRY * e.dense_rows * e.size


def multigrid_step_work(e: Estimates) -> float:
    if e.fields and e.fields.number > 1:
        cycle = costs.NODE_CYCLE_PER_NUMBER * numbers_in_blocks(e.size, e.fields)
        return _cycled_step_work(e, cycle)
    return _cycled_step_work(e, costs.CYCLE_PER_ENTRY * costs.likely_entries(e))


def may_try_threshold(e: Estimates) -> bool:
    """Grids keep to the model, but for least squares with a wide stencil. In a small matrix a
    trial costs more than a wrong guess."""
    is_modelled = e.on_diagonals and not _has_wide_stencil(e)
    is_unknown = e.laplacian_like is False and not (e.threshold_speedup or is_modelled)
    return is_unknown and e.size >= _TRIAL_FROM_SIZE and e.entries >= _TRIAL_FROM_ENTRIES


def usual_speedup(e: Estimates) -> float:
    return MESH_SPEEDUP if e.even_degrees or e.suits_threshold else THRESHOLD_SPEEDUP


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
    is_solid = costs.is_solid(e.level_width, e) and may_try_threshold(e)
    if e.suits_threshold and (is_solid or not e.even_degrees):
        return 4 + jacobi_steps / H_MATRIX_SPEEDUP
    has_dear_factor = e.factor_flops > _DEAR_FLOPS * e.entries
    is_promising = e.even_degrees or has_dear_factor or is_solid
    if is_promising and may_try_threshold(e):  # the better case, until it is known
        return 4 + jacobi_steps / max(MESH_SPEEDUP, 2 * length)
    if e.is_tangled and may_try_threshold(e):
        return 4 + jacobi_steps / TANGLED_SPEEDUP
    return 10 + jacobi_steps / usual_speedup(e)


def _incomplete(e: Estimates, jacobi_steps: float) -> tuple[float, float]:
    work, memory = costs.preparation(e)
    entries = costs.likely_entries(e)
    if e.laplacian_like is False:
        length = entries / max(e.size, 1)  # a column meets about as many others, each as long
        kept = min(e.threshold_density, 1.0)
        set_up = costs.THRESHOLD_PER_ENTRY * max(1.0, kept**2 * length / costs.THRESHOLD_LENGTH)
        set_up *= _thinness(e)
        if e.is_tangled:
            set_up *= _TANGLED_SET_UP if e.suits_threshold else _TANGLED_SET_UP * _SHIFTS_TRIED
        steps = _threshold_steps(e, min(jacobi_steps, 20.0 * e.size), length)
    else:  # the better case, until it is known
        set_up, steps = (
            costs.RANDOMIZED_PER_ENTRY * _randomized_growth(e),
            RANDOMIZED_STEPS + e.dense_rows,
        )
    steps += STEPS_PER_COVARIATE * e.covariates
    work += 3 * costs.ROUTE_OVERHEAD + set_up * entries + e.solves * steps * incomplete_step_work(e)
    return work, memory + 70 * entries + 200 * e.size


def _multigrid_steps(e: Estimates, fields: Fields) -> float:
    """Fields whose links each hold one direction can bend at little cost, unless they fill a
    compact solid."""
    if fields.tried_steps:
        return max(fields.tried_steps, MULTIGRID_STEPS)
    width = (e.mesh_width or e.level_width) / math.sqrt(fields.number)
    # The better case, until it is known.
    is_compact = e.laplacian_like is None or costs.is_solid(width, e)
    bending = 0.0 if is_compact or fields.coupling < _BENDS_FROM else _BENDING_STEPS
    rough = _STEPS_PER_ROUGHNESS * min(fields.number, 2) * max(fields.heaviest - _EVEN_EDGE, 0.0)
    return MULTIGRID_STEPS + rough + _STEPS_PER_COUPLING * min(fields.coupling, 1.0) + bending


def slow_start(e: Estimates, is_on_grid: bool) -> int:
    """The steps of a cycle that say little of its rate. Units that are slightly off, and turns of
    a solid, leave the least eigenvalues to CG."""
    if is_on_grid:
        return e.grid.slow_start if e.grid else 0
    if e.fields and e.fields.coupling >= _BENDS_FROM:
        return round(_multigrid_steps(e, e.fields))  # those for which it was chosen
    return _RESCALED_PAUSE if e.fields and e.fields.is_rescaled else 0


def _multigrid(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    if e.fields is None:
        return math.inf, math.inf
    if e.fields.is_opposed and e.grid and e.grid.is_read and e.grid.steps < 2 * MULTIGRID_STEPS:
        return math.inf, math.inf  # such a stencil does better than foreseen, and needs no trial
    (work, memory), entries = costs.preparation(e), costs.likely_entries(e)
    set_up = costs.AGGREGATE_PER_ENTRY * entries
    if e.fields.number > 1:
        numbers = numbers_in_blocks(e.size, e.fields)
        set_up, memory = costs.NODE_SET_UP_PER_NUMBER * numbers, memory + 16 * numbers
    work += 3 * costs.ROUTE_OVERHEAD + costs.threaded(set_up, e)
    if e.fields.is_rescaled:
        work, memory = work + 2 * SWEEPS * costs.krylov_step_work(e), memory + 32 * entries
    solves = 1 + _LATER_SOLVES * (e.solves - 1)
    work += solves * (_multigrid_steps(e, e.fields) + e.dense_rows) * multigrid_step_work(e)
    return work, memory + 70 * entries + 120 * e.size


def _two_way_entries(e: Estimates) -> float:
    """Of a symmetric matrix that costs as much. Off a grid, many edges go one way only."""
    return (0.75 if e.on_diagonals else 1.3) * e.nonzeros


def _two_way(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    if not e.two_way:
        return math.inf, math.inf
    work, memory = costs.preparation(e)
    set_up = costs.threaded(costs.AGGREGATE_PER_ENTRY * _two_way_entries(e), e)
    steps = _SOLID_TWO_WAY_STEPS if e.layers else _TWO_WAY_STEPS
    step = _cycled_step_work(e, costs.CYCLE_PER_ENTRY * _two_way_entries(e))
    work += 3 * costs.ROUTE_OVERHEAD + set_up + e.solves * steps * step
    return work, memory + 130 * e.nonzeros + 120 * e.size


def _grid_links(e: Estimates) -> float:
    return e.grid.planes * e.size if e.grid else math.inf


def grid_step_work(e: Estimates) -> float:
    return _cycled_step_work(e, costs.GRID_CYCLE_PER_LINK * _grid_links(e))


def _grid(e: Estimates, _jacobi_steps: float) -> tuple[float, float]:
    if e.grid is None:
        return math.inf, math.inf
    work, memory = costs.preparation(e)
    work += _GRID_OVERHEAD + costs.threaded(costs.HALVE_PER_LINK * _grid_links(e), e)
    work += (e.solves * e.grid.steps + (e.solves + 1) * e.dense_rows) * grid_step_work(e)
    return work, memory + _BYTES_PER_LINK * _grid_links(e) + 80 * e.size


MODELS: dict[Kind, Model] = {
    Kind.INCOMPLETE: _incomplete,
    Kind.MULTIGRID: _multigrid,
    Kind.GRID: _grid,
    Kind.TWO_WAY: _two_way,
}


def renumbered_memory(kind: Kind, e: Estimates) -> float:
    """Of the route with a renumbered copy of the matrix."""
    return MODELS[kind](e, 0.0)[1] + 36 * e.entries + 40 * e.size
