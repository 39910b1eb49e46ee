"""A bare LU factor, for callers that have another way where ours does not serve."""

import numpy as np
from numpy.linalg import LinAlgError
from scipy.sparse import csgraph

from .._direct.block_triangular import block_triangular
from .._direct.static_lu import StaticLU
from .._matrix import Compressed
from .._problems.square import SquareProblem
from .._problems.symmetric_part import QUICK_LU_UP_TO
from .._routes.base import Route
from .._routes.square import Factored
from .._types import Vector, VectorMap
from .costs import Kind
from .first_look import FirstLook
from .planner import Planner
from .survey import Survey

_FROM = 30_000  # nonzeros; with fewer there are only milliseconds to gain
_SMALL_BLOCK = 32  # unknowns; a larger one may be sparse enough for SuperLU to be quicker


def _is_well_connected(A: Compressed) -> bool:
    """Else it is nearly triangular, and A + A' may fill where A itself would not."""
    components = csgraph.connected_components(A.to_scipy(), connection="strong")[1]
    return bool(2 * np.bincount(components).max() > A.shape[0])


def _by_substitution(look: FirstLook) -> VectorMap | None:
    blocks = None if look.scan.exactly_symmetric else block_triangular(look.stored)
    if blocks is None or blocks.largest > _SMALL_BLOCK:
        return None
    if look.by_columns:  # the transpose has the same blocks, in the opposite order
        starts = blocks.starts[-1] - blocks.starts[::-1]
        blocks = blocks._replace(order=blocks.order[::-1].copy(), starts=starts)
    try:
        return blocks.inverse(look.rows(), look.scan.diagonal)
    except LinAlgError:
        return None


def _for_rows(solve: VectorMap) -> VectorMap:
    return lambda b: solve(b) if b.ndim == 1 else np.array([solve(row) for row in b])


def general_factor(look: FirstLook) -> VectorMap | None:
    """Solves for a vector or the rows of a matrix, to rounding. None unless A is triangular
    but for small blocks, or LU resolves it without exchanges."""
    if look.stored.nnz < _FROM or look.scan.bandwidth <= QUICK_LU_UP_TO:
        return None
    if inverse := _by_substitution(look):
        return _for_rows(inverse)
    if not (look.scan.exactly_symmetric or _is_well_connected(look.stored)):
        return None
    if not (problem := SquareProblem(look.rows(), look.resources)).may_keep_pivots:
        return None

    def build(_kind: Kind, _survey: Survey) -> Route:
        factor = StaticLU(problem)
        if not factor.steps:
            raise LinAlgError

        def refined(b: Vector) -> Vector:
            x = factor.solve(b)
            for _ in range(factor.steps - 1):
                x += factor.solve(problem.operator.multiply(x, b.copy(), -1.0, 1.0))
            return x

        return Factored("lu", factor.name, refined, 1)

    try:
        route = Planner(problem, library_only=False).choose((Kind.SPARSE_LU,), build, "")
    except MemoryError:
        return None
    return _for_rows(route.solve) if isinstance(route, Factored) else None
