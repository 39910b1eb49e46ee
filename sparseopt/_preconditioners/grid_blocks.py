"""One preconditioner from the cycles of a layout's grids.

Each field has its own cycle, which leaves the others out. With M for all of them, C for the extra
unknowns' block and B for their links to the nodes, the whole is L' diag(M, C^-1) L, where L takes
B C^-1 times the extras' residual from the nodes'.
"""

import numpy as np
from scipy import sparse

from .._direct import superlu
from .._ext.csr import CsrOperator
from .._ext.operators import Operator, PythonOperator
from .._matrix import Compressed, Symmetric
from .._types import Vector, VectorMap
from .grid_layouts import Layout
from .grid_multigrid import grid_cycle
from .seams import Unrolled, shape_of

_SHIFT = 1e-8  # of C's diagonal, as covariates may depend on each other
# Any other C may fill, and only its diagonal is used.
_FACTORED_UP_TO = 300  # unknowns
_SPARSE_UP_TO = 1.0  # entries above the diagonal for each


def _inverse(upper: sparse.csr_array, diagonal: Vector) -> VectorMap:
    links, size = sparse.triu(upper, 1), len(diagonal)
    if links.nnz and (size <= _FACTORED_UP_TO or links.nnz <= _SPARSE_UP_TO * size):
        C = links + links.T + sparse.diags_array((1 + _SHIFT) * diagonal)
        factor = superlu.factor(
            C, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        if factor is not None:
            return factor.solve
    return lambda r: r / diagonal


def _of_fields(cycles: list[Operator], places: list[slice]) -> VectorMap:
    def apply(r: Vector) -> Vector:
        for cycle, field in zip(cycles, places, strict=True):
            r[field] = cycle.multiply(np.ascontiguousarray(r[field]))
        return r

    return apply


def _with_extras(of_nodes: VectorMap, layout: Layout, matrix: Symmetric, threads: int) -> VectorMap:
    nodes, extras, upper = layout.nodes, layout.extras(matrix.size), matrix.stored.to_scipy()
    links = upper[extras, nodes].T.tocsr() if nodes.start else upper[nodes, extras]
    B = CsrOperator(Compressed.from_scipy(links).standard(), threads, is_sorted=False)
    of_extras = _inverse(upper[extras, extras], matrix.diagonal[extras])

    def apply(r: Vector) -> Vector:
        of_nodes(B.multiply(of_extras(r[extras]), r[nodes], -1.0, 1.0))
        r[extras] = of_extras(r[extras] - B.multiply_adjoint(r[nodes]))
        return r

    return apply


def grid_inverse(layout: Layout, matrix: Symmetric) -> tuple[Operator, str]:
    """With its description. The stencils are overwritten."""
    cycles: list[Operator] = []
    for stencil in layout.stencils:
        cycle = grid_cycle(stencil)
        cycles.append(stencil.folding(cycle) if isinstance(stencil, Unrolled) else cycle)
    box = " x ".join(f"{extent:,}" for extent in shape_of(stencil) if extent > 1)
    kind = "periodic grid" if isinstance(stencil, Unrolled) else "grid"
    detail = f"multigrid on {cycle.depth + 1} levels of a {box} {kind}"
    if cycles[0].cols == matrix.size:
        return cycles[0], detail
    in_place = _of_fields(cycles, layout.places)
    detail += f", for each of {len(cycles)} fields" * (len(cycles) > 1)
    if count := len(matrix.diagonal[layout.extras(matrix.size)]):
        in_place = _with_extras(in_place, layout, matrix, stencil.threads)
        detail += f", beside {count:,} other unknown{'s' * (count > 1)}"
    return PythonOperator(matrix.stored.shape, in_place), detail
