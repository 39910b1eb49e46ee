"""What a threshold factor would gain, as tried on a small neighbourhood of the matrix.

That is better conditioned than the whole for Jacobi and the factor alike, so the ratio of their
steps roughly carries over: on meshes to within a factor of about two. It errs high where the whole
needs a larger shift than the part, mostly by two to four times.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._ext.cg import CG
from .._ext.csr import CsrOperator
from .._ext.domains import nearest
from .._matrix import Compressed, Symmetric
from .._preconditioners.incomplete import default_fill, threshold_factor
from .._routes.iterative import ICHOL_SHIFT

_SHARE = 1 / 32  # of the unknowns
_SIZES = 400, 5000  # the least and the most
_MOST_STEPS = 150
_TELLING_STEPS = 20  # a part that Jacobi solves in fewer is not what makes the whole slow
_REDUCTION = 1e-8


def _neighbourhood(matrix: Symmetric) -> Compressed:
    """The unknowns around the middle entry, whose row is a typical one, with a unit diagonal."""
    size = int(np.clip(_SHARE * matrix.size, *_SIZES))
    start = int(np.searchsorted(matrix.full.offsets, matrix.full.nnz // 2, "right")) - 1
    members = np.sort(nearest(matrix.full, matrix.hubs, start, size))
    part = matrix.full.rows_at(members).to_scipy()[:, members]
    scale = sparse.diags_array(matrix.scale[members])
    part = scale @ part @ scale
    part = sparse.csr_array(part + sparse.diags_array(1 - part.diagonal()))
    part.sort_indices()
    return Compressed.from_scipy(part)


class Trial(NamedTuple):
    speedup: float | None = None  # Jacobi's steps over the factor's, to the same residual
    density: float = math.inf  # the factor's entries, over those of the triangle


def try_threshold(matrix: Symmetric) -> Trial:
    """The defaults if the part tells nothing."""
    part = _neighbourhood(matrix)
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
