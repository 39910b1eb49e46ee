"""What a preconditioner would gain, as tried on a small neighbourhood of the matrix."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._ext.cg import CG
from .._ext.csr import CsrOperator
from .._ext.domains import nearest
from .._matrix import Compressed, Symmetric
from .._preconditioners.fields import Fields
from .._preconditioners.incomplete import default_fill, threshold_factor
from .._preconditioners.multigrid import multigrid_cycle
from .._preconditioners.node_multigrid import node_cycle
from .._routes.iterative import ICHOL_SHIFT
from .._types import Array, Vector

_SHARE = 1 / 32  # of the unknowns
_SIZES = 400, 5000  # the least and the most
_MOST_STEPS = 150
_TELLING_STEPS = 20  # a part that Jacobi solves in fewer is not what makes the whole slow
_REDUCTION = 1e-8

_CYCLED_SIZE = 1000
_CYCLED_REDUCTION = 1e-6
_MOST_CYCLES = 26  # a fourth-order problem takes over 30
_CYCLES_PER_SQUARE = 0.18  # the whole's steps, over the square of the part's


def _neighbourhood(matrix: Symmetric, size: int) -> Array:
    """The unknowns around the middle entry, whose row is a typical one."""
    start = int(np.searchsorted(matrix.full.offsets, matrix.full.nnz // 2, "right")) - 1
    return np.sort(nearest(matrix.full, matrix.hubs, start, size))


def _part(matrix: Symmetric, members: Array, units: Vector) -> Compressed:
    scale = sparse.diags_array(units)
    part = scale @ matrix.full.rows_at(members).to_scipy()[:, members] @ scale
    missing = units**2 * matrix.diagonal[members] - part.diagonal()
    part = sparse.csr_array(part + sparse.diags_array(missing))
    part.sort_indices()
    return Compressed.from_scipy(part)


class Trial(NamedTuple):
    speedup: float | None = None  # Jacobi's steps over the factor's, to the same residual
    density: float = math.inf  # the factor's entries, over those of the triangle


def try_threshold(matrix: Symmetric) -> Trial:
    """The defaults if the part tells nothing.

    It is better conditioned than the whole for Jacobi and the factor alike, so the ratio of their
    steps roughly carries over: on meshes to within a factor of about two. It errs high where the
    whole needs a larger shift than the part, mostly by two to four times.
    """
    members = _neighbourhood(matrix, int(np.clip(_SHARE * matrix.size, *_SIZES)))
    part = _part(matrix, members, matrix.scale[members])
    size, A = part.shape[0], CsrOperator(part, 1, buffered=False)
    b = A.multiply(np.random.default_rng(0).standard_normal(size))
    jacobi = CG(A, None, b.copy())
    jacobi.residual_goal = _REDUCTION * jacobi.residual
    if len(residuals := jacobi.run(_MOST_STEPS)[:, 0]) < _TELLING_STEPS:
        return Trial()
    whole = Symmetric(part, np.ones(size), upper_only=False)
    factor = threshold_factor(whole, 1, fill=default_fill(matrix), shift=ICHOL_SHIFT)
    preconditioned = CG(A, factor.operator(1), b)
    preconditioned.residual_goal = max(residuals.min(), jacobi.residual_goal)
    preconditioned.run(len(residuals))
    has_arrived = preconditioned.residual <= preconditioned.residual_goal
    speedup = len(residuals) / max(preconditioned.steps, 1) if has_arrived else 1.0
    return Trial(speedup, factor.entries / whole.entries)


def try_cycle(matrix: Symmetric, fields: Fields) -> float:
    """The steps that aggregation should take on a solid mesh, or infinity. Large jumps in the
    coefficients can make them three times as many."""
    nodes = np.unique(fields.nodes_of(_neighbourhood(matrix, _CYCLED_SIZE), matrix.size))
    members = fields.unknowns_at(nodes, matrix.size)
    part = _part(matrix, members, np.ones(len(members)))
    whole = Symmetric(part, diagonal := matrix.diagonal[members], upper_only=False)
    k = fields.number
    cycle = node_cycle(whole, k, True, 1) if k > 1 else multigrid_cycle(whole, 1)
    b = np.sqrt(diagonal) * np.random.default_rng(0).standard_normal(len(members))
    cg = CG(CsrOperator(part, 1, buffered=False), cycle, b)
    cg.residual_goal = _CYCLED_REDUCTION * cg.residual
    cg.run(_MOST_CYCLES)
    return _CYCLES_PER_SQUARE * cg.steps**2 if cg.residual <= cg.residual_goal else math.inf
