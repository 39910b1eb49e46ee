"""A bare Cholesky factor, for callers that have another way with every other matrix."""

import math
import threading

import numpy as np
from numpy.linalg import LinAlgError

from .._direct import cholmod
from .._input import arguments, matrices
from .._matrix import Compressed
from .._problems.base import SAFE_RANGE, largest_magnitude
from .._problems.square import SquareProblem
from .._routes.base import Route
from .._routes.square import Factored
from .._types import Array, MatrixLike, VectorMap
from .costs import Kind
from .planner import Planner
from .policy import CHOLESKY
from .survey import Survey

# Beyond this growth of a random vector, the matrix may be exactly singular.
_LARGEST_GROWTH = 1e11


def _unshifted(_kind: Kind, survey: Survey) -> Route:
    cholesky = survey.cholesky
    if not cholesky.factorize((0.0,)):
        raise _NoFactor
    root = np.sqrt(cholesky.matrix.diagonal)
    probe = np.cos(np.arange(len(root), dtype=float) ** 1.5)
    if not largest_magnitude(root * cholesky.solve(root * probe)) < _LARGEST_GROWTH / math.sqrt(
        len(root)
    ):
        raise _NoFactor
    return Factored("cholesky", cholesky.backend_name, cholesky.solve, 1)


class _NoFactor(Exception):
    """Not a LinAlgError, which would make the planner try another back end."""


def definite_factor(A: MatrixLike, *, copy: bool = False) -> VectorMap | None:
    """Solves for a vector or the rows of a matrix; None unless A is safely positive definite."""
    stored = matrices.read("A", A, copy=copy).content
    assert isinstance(stored, Compressed)
    resources = arguments.resources(None, None)
    # The cheap look comes first: most matrices that fail it go on to a quick LU.
    stored, scan = matrices.scanned("A", stored, square=True, threads=resources.threads)
    if not (
        scan.exactly_symmetric
        and 1 / SAFE_RANGE < scan.magnitude < SAFE_RANGE
        and scan.diagonal.min() > 0
    ):
        return None
    problem = SquareProblem(stored, resources)
    try:
        planner = Planner(problem, library_only=cholmod.library() is not None)
        route = planner.choose(CHOLESKY, _unshifted, "")
    except (_NoFactor, LinAlgError, MemoryError):
        return None
    if not isinstance(route, Factored):
        return None
    lock, unlocked = threading.Lock(), route.solve

    def solve(b: Array) -> Array:
        with lock:
            return unlocked(b)

    return solve
