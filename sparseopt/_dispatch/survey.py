"""Finds out about a problem what the policy asks for, and no more."""

import math
from collections.abc import Iterable

from .._direct import cholmod
from .._direct.cholesky import Cholesky
from .._direct.sparse_qr import has_spqr
from .._ext.locality import repeats_its_values
from .._ext.vectors import extremes
from .._lazy import lazy
from .._preconditioners.fields import Fields
from .._preconditioners.grid_layouts import Layout
from .._preconditioners.grids import may_be_grid
from .._preconditioners.incomplete import MESH_SPREAD, is_laplacian_like
from .._preconditioners.padded_nodes import Padded
from .._preconditioners.rescaled import rescaled_field
from .._problems.base import Problem
from .._problems.least_squares import LeastSquaresProblem
from .._problems.square import SquareProblem
from . import approximate_costs, costs, direct_costs, grid_outlook
from .costs import Estimates, Kind
from .field_outlook import (
    fields_of,
    may_be_two_way,
    may_use_multigrid,
    sampled_fields,
    worth_a_trial,
)
from .graph_shapes import (
    LARGE_GRAPH,
    condition_bound,
    is_nearly_h_matrix,
    is_shallow,
    level_width,
    mesh_width,
    small_world_depth,
)
from .grid_outlook import Grid
from .ordering_budget import OrderingBudget
from .policy import Action, Decision
from .trial import try_cycle, try_threshold

# With this many flops, and this many for each entry, a factor is all large dense products. There
# CHOLMOD's BLAS can match the built-in kernel on one core, and shares the work among many better.
_HEAVY_FLOPS = 1e11
_HEAVY_FLOPS_PER_ENTRY = 1000
_MANY_THREADS = 4

# A'A is sampled before it is formed if it may exceed a few times A by this many entries.
_SAMPLE_FROM = 200_000

_TRIAL_LAPSES = 5.0  # times a threshold factor's set-up, spent on steps


def _library() -> str:
    return "SuperLU" if cholmod.library() is None else "CHOLMOD"


def _layers(problem: Problem, bandwidth: int) -> float:
    """Of a stencil, or 0. In two dimensions they are too many for Jacobi ever to win by them."""
    size = problem.shape[1]
    if not isinstance(problem, SquareProblem) or bandwidth < size**0.6:
        return 0.0
    smallest, largest = extremes(problem.diagonal)
    return size / bandwidth if largest < 4 * smallest else 0.0


def _sampled_grid(problem: Problem, *, in_parts: bool) -> Grid | None:
    assert problem.matrix is not None
    if not isinstance(problem, SquareProblem):
        return grid_outlook.of_rows(problem.matrix, in_parts=in_parts)
    if problem.not_definite:
        return None
    return grid_outlook.of_symmetric(problem.matrix, only_even=True, in_parts=in_parts)


class Survey:
    """`library_only` keeps sparse Cholesky to CHOLMOD or SuperLU."""

    def __init__(self, problem: Problem, *, library_only: bool) -> None:
        source = problem.source
        assert source is not None and problem.matrix is not None
        self._problem, self._source, self._library_only = problem, source, library_only
        self._ordering = OrderingBudget(problem, source)
        self.layout: Layout | None = None  # while it may be needed at once
        self._is_named = False
        on_diagonals, may_cycle = problem.lies_on_diagonals, may_use_multigrid(problem)
        fields = sampled_fields(problem) if may_cycle else None
        # Aggregation is quicker than a cycle that has seams, or is put together from parts.
        self._in_parts = not fields or fields.is_opposed
        # It stays true only until the matrix is read as a stencil.
        self._may_be_grid = may_be_grid(source.size, source.bandwidth, in_parts=self._in_parts)
        seeks_grid = may_cycle and self._may_be_grid
        self.estimates = Estimates(
            problem.height,
            problem.operator.cols,
            problem.nonzeros,
            problem.threads,
            isinstance(problem, LeastSquaresProblem),
            source.size,
            source.bandwidth,
            source.entries,
            source.pairs,
            source.dense_row_count,
            reach=source.reach if on_diagonals else source.measured_reach(),
            on_diagonals=on_diagonals,
            is_stencil=on_diagonals and repeats_its_values(problem.matrix),
            layers=_layers(problem, source.bandwidth) if on_diagonals else 0.0,
            fields=fields,
            grid=_sampled_grid(problem, in_parts=self._in_parts) if seeks_grid else None,
            formed=source.formed is not None or not source.pairs,
            may_sample=source.entries > _SAMPLE_FROM + 4 * problem.nonzeros,
            backend=_library() if library_only else "built-in",
            solves=problem.expected_solves,
            factorizations=max(problem.expected_factorizations, 1),
        )
        if may_cycle and isinstance(problem, SquareProblem) and may_be_two_way(problem):
            condition = condition_bound(problem.matrix, problem.diagonal)
            self.estimates = self.estimates._replace(two_way=True, condition=condition)
        self.known_already = ""  # a line for the plan
        if source.cholesky is not None and source.cholesky.analysis is not None:
            ordered = self._record_analysis(dissected=True)
            kept = "Kept the ordering and the symbolic analysis."
            is_update = problem.proven_route is not None
            self.known_already = kept if is_update else ordered

    @property
    def cholesky(self) -> Cholesky:
        return self._problem.cholesky

    @lazy
    def _fields_and_padding(self) -> tuple[Fields | None, Padded | None]:
        return fields_of(self._source.form())

    @property
    def fields(self) -> Fields | None:
        """Of the formed matrix."""
        return self._fields_and_padding[0]

    @property
    def padded(self) -> Padded | None:
        """That matrix, if it has those fields only once it is padded."""
        return self._fields_and_padding[1]

    def fields_to_aggregate(self) -> Fields:
        return self.fields or rescaled_field(self._source.form()) or Fields()

    @property
    def has_factor(self) -> bool:
        """Whether one has been paid for, perhaps by the transposed problem."""
        return self._source.cholesky is not None and self._source.cholesky.shift is not None

    def record_steps(self, work: float) -> None:
        """Long iterating outweighs a poor trial of what may have been an unusual part."""
        known = self.estimates = self._ordering.record_steps(self.estimates, work)
        set_up = costs.THRESHOLD_PER_ENTRY * known.entries
        usual, spent = approximate_costs.usual_speedup(known), self._ordering.spent_work
        if 0 < known.threshold_speedup < usual and spent > _TRIAL_LAPSES * set_up:
            self.estimates = known._replace(threshold_speedup=usual)

    def prepare_for(self, kinds: Iterable[Kind]) -> None:
        """Learn the facts that only some routes' costs depend on."""
        if Kind.SPARSE_QR in kinds:
            pairs = self._source.column_pairs if self._source.dense_row_count else 0.0
            self.estimates = self.estimates._replace(has_spqr=has_spqr(), column_pairs=pairs)
        if Kind.SPARSE_LU in kinds and isinstance(self._problem, SquareProblem):
            self.estimates = self.estimates._replace(
                strong_diagonal=self._problem.has_strong_diagonal,
                static_pivots=self._problem.may_keep_pivots,
            )

    def insist_on(self, kinds: Iterable[Kind]) -> None:
        """Take the matrix to suit the routes that the caller named."""
        if Kind.MULTIGRID in kinds:
            self.estimates = self.estimates._replace(
                fields=Fields(), grid=Grid(1.0) if self._may_be_grid else None
            )
            self._is_named = True
        if Kind.TWO_WAY in kinds:
            self.estimates = self.estimates._replace(two_way=True)

    def take_layout(self) -> Layout:
        layout, self.layout = self.layout or self._best_layout()[0], None
        assert layout is not None
        return layout

    def _best_layout(self) -> tuple[Layout, Grid] | tuple[None, None]:
        matrix, threads = self._source.form(), self._problem.threads
        return grid_outlook.read(matrix, threads, in_parts=self._in_parts) or (None, None)

    def _weigh_fields(self) -> None:
        """That needs both triangles, which a cycle on a grid does not."""
        if self.estimates.fields and self.fields and not self.fields.is_opposed:
            self.estimates = self.estimates._replace(fields=self.fields)

    def _read_stencil(self) -> None:
        self.layout, grid = self._best_layout()
        self.estimates, self._may_be_grid = self.estimates._replace(grid=grid), False
        if grid and self._is_named:  # aggregation is no longer the only choice
            fields = self.fields and self.fields._replace(is_opposed=False)
            self.estimates = self.estimates._replace(fields=fields)
        elif grid is None or grid.steps > approximate_costs.MULTIGRID_STEPS:
            self._weigh_fields()

    def sample(self) -> None:
        if not self.estimates.formed:
            entries = self._source.sampled_entries()
            self.estimates = self.estimates._replace(may_sample=False, sampled_entries=entries)

    def learn(self, decision: Decision) -> str:
        """Carry out an action other than BUILD. Returns a line for the plan, or nothing."""
        known = self.estimates
        if decision.action is Action.SAMPLE:
            self.sample()
            return ""
        if decision.action is Action.FORM:
            entries = self._source.form().entries
            self.estimates = known._replace(formed=True, entries=entries)
            if not known.grid:
                self._weigh_fields()
            apart = f", with {known.dense_rows} dense rows set apart" * bool(known.dense_rows)
            product = "A'A" if known.size == known.cols else "A A'"
            return f"Formed {product}: {entries:,} entries in one triangle{apart}."
        if decision.action is Action.CLASSIFY:
            self._classify()
            return ""
        if decision.action is Action.READ:
            self._read_stencil()
            return ""
        if decision.action is Action.TRY:
            speedup, density = try_threshold(self._source.form())
            self.estimates = known._replace(
                threshold_speedup=approximate_costs.likely_speedup(known, speedup),
                threshold_density=density,
            )
            if speedup is None:
                return ""
            return f"Tried a threshold factor on a part: Jacobi took {speedup:.1f} times its steps."
        if decision.action is Action.TRY_CYCLE:
            return self._try_cycle()
        if decision.action is Action.BISECT:
            self.estimates = self._ordering.bisect(known)
            size = self.estimates.separator
            return f"Cut the graph in two, which took about {size:,} unknowns." if size else ""
        if decision.action is Action.DISSECT:
            self.cholesky.dissect()
        else:
            self.estimates = self._ordering.order(known, decision)
        if self.cholesky.analysis is None:
            return (
                "Stopped the ordering: it, or the factor, would take too long or too much memory."
            )
        return self._record_analysis(dissected=decision.action is Action.DISSECT)

    def _classify(self) -> None:
        matrix = self._source.form()
        if self._may_be_grid and may_use_multigrid(self._problem) and not self.estimates.grid:
            grid = grid_outlook.of_symmetric(
                matrix.stored, only_even=False, in_parts=self._in_parts
            )
            self.estimates = self.estimates._replace(grid=grid)
        is_laplacian = is_laplacian_like(matrix)
        depth = small_world_depth(matrix) if is_laplacian and not self.estimates.on_diagonals else 0
        width = mesh_width(matrix.full) if matrix.size > 1000 else 0.0
        is_even = matrix.degree_spread < MESH_SPREAD
        is_unplaced = matrix.size > 0 and not (width or self.estimates.on_diagonals)
        fields = self.fields if (may_coarsen := self._may_coarsen(is_laplacian)) else None
        if may_coarsen and (not fields or fields.is_opposed):
            fields = None if self._is_named else worth_a_trial(matrix, fields, self.estimates)
        # The corners of quadratic elements have far more neighbours than the other nodes.
        is_mesh = is_even or bool(fields and (fields.is_opposed or fields.is_elastic_solid))
        is_irregular = is_unplaced and matrix.size >= LARGE_GRAPH
        self.estimates = self.estimates._replace(
            laplacian_like=is_laplacian,
            fields=fields or (self.estimates.fields if self._is_named else None),
            condition=condition_bound(matrix.full, matrix.diagonal) if is_laplacian else math.inf,
            mesh_width=width,
            level_width=level_width(matrix) if is_mesh and is_unplaced else 0.0,
            small_world_depth=depth,
            even_degrees=is_even,
            suits_threshold=is_irregular and not is_laplacian and is_nearly_h_matrix(matrix),
        )
        if (not fields or fields.is_opposed) and self._may_rescale():
            self.estimates = self.estimates._replace(fields=rescaled_field(matrix) or fields)

    def _try_cycle(self) -> str:
        fields = self.estimates.fields
        assert fields is not None
        steps = try_cycle(self.padded.matrix if self.padded else self._source.form(), fields)
        is_slow = steps == math.inf
        self.estimates = self.estimates._replace(
            fields=None if is_slow else fields._replace(tried_steps=steps)
        )
        outcome = "it was slow" if is_slow else f"the whole should take about {steps:.0f} steps"
        return f"Tried multigrid on a part: {outcome}."

    def _may_rescale(self) -> bool:
        """In the plane, a complete factor is as quick."""
        known = self.estimates
        is_solid = known.suits_threshold and costs.is_solid(known.level_width, known)
        return is_solid and not self._is_named and self._may_coarsen(is_laplacian=True)

    def _may_coarsen(self, is_laplacian: bool) -> bool:
        """Not a shallow graph; nor beside heavy rows, as slivers in a mesh give, unless they are
        plain differences."""
        problem, known = self._problem, self.estimates
        heavy = problem.heavy_rows if isinstance(problem, LeastSquaresProblem) else None
        if not may_use_multigrid(problem) or (heavy and heavy.tied_columns and not known.fields):
            return False
        return known.on_diagonals or not (is_laplacian and is_shallow(self._source.form()))

    def _record_analysis(self, *, dissected: bool) -> str:
        analysis, backend = self.cholesky.analysis, self.estimates.backend
        assert analysis is not None
        has_cholmod = analysis.flops > 1e8 and cholmod.library() is not None
        if not self._library_only:
            heavy = analysis.flops > max(_HEAVY_FLOPS, _HEAVY_FLOPS_PER_ENTRY * analysis.entries)
            is_shared = self.estimates.threads >= _MANY_THREADS
            solves = self.estimates.solves + self.estimates.dense_rows
            own = direct_costs.own_backend(analysis.entries, analysis.flops, solves)
            backend = "CHOLMOD" if heavy and is_shared and has_cholmod else own
        self.estimates = self.estimates._replace(
            factor_entries=analysis.entries,
            factor_flops=analysis.flops,
            ordered=True,
            may_dissect=has_cholmod and not dissected,
            backend=backend,
        )
        return (
            f"Ordered by {analysis.name}: the factor would have {analysis.entries:,.0f} entries"
            f" and take {analysis.flops:.2g} flops."
        )
