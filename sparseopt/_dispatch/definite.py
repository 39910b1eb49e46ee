"""Bare Cholesky factors, for callers that do their own iterating or have another way."""

import math
import threading
from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from .._direct import cholmod
from .._matrix import Compressed
from .._problems.base import Problem, largest_magnitude
from .._problems.least_squares import LeastSquaresProblem
from .._problems.square import SquareProblem
from .._problems.symmetric_part import WORTH_IT_FROM, symmetrizing_weights
from .._routes.base import Route
from .._routes.square import Factored
from .._types import EPS, Array, Vector, VectorMap
from .costs import Kind
from .first_look import FirstLook
from .planner import Planner
from .policy import CHOLESKY
from .survey import Survey

# Beyond this growth of a random vector, the matrix may be exactly singular.
_LARGEST_GROWTH = 1e11

# Assembly often leaves a_ij this far from symmetry, relative to the diagonal.
_ROUNDING = 4 * EPS
# Weights for the rows gather rounding along their tree. One correction removes this much.
_ROUNDING_OF_WEIGHTS = 1e-13
_UNEVEN = 1e4  # the ratio of two diagonal entries' roots
_MIRRORED_FROM = 20_000  # nonzeros; with fewer, looking for that would slow a quick LU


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


def _is_only_rounded(problem: SquareProblem, rounding: float) -> bool:
    """Whether A differs from its symmetric part by no more than that."""
    A, source = problem.matrix, problem.source
    assert A is not None and source is not None
    if not (problem.symmetric and (part := source.form()).full.has_pattern_of(A)):
        return False
    gaps = np.abs(A.values - part.full.values)
    of_column, of_row = part.scale[A.columns], np.repeat(part.scale, np.diff(A.offsets))
    if (gaps * of_column * of_row).max() > rounding:
        return False
    if part.scale.max() < _UNEVEN * part.scale.min():
        return True
    # Beside a penalty on the diagonal, a whole entry of an ordinary row would pass for rounding.
    lesser = np.maximum(of_column, of_row) ** -2
    return bool(np.all(gaps <= rounding * (_UNEVEN * lesser + np.abs(A.values))))


def definite_factor(look: FirstLook, *, of_part: bool = False) -> VectorMap | None:
    """Solves for a vector or the rows of a matrix; None unless A is safely positive definite, or
    with `of_part` its symmetric part is."""
    stored, by_columns, scan, resources = look
    is_worth_it = scan.exactly_symmetric or stored.nnz >= _MIRRORED_FROM
    problem = SquareProblem(stored, resources) if is_worth_it and scan.diagonal.min() > 0 else None
    if problem is not None and problem.symmetric:
        return _safe_factor(problem)
    if not of_part or scan.exactly_symmetric or stored.nnz < WORTH_IT_FROM:
        return None
    if (
        not _may_fix_unknowns(stored, by_columns)
        and symmetrizing_weights(stored, scan.bandwidth) is None
    ):
        return None
    if problem is None or by_columns:
        problem = SquareProblem(look.rows(), resources)
    return _factor_of_part(problem)


def _factor_of_part(whole: SquareProblem) -> VectorMap | None:
    if (part := whole.symmetric_part) is None or part.problem.not_definite:
        return None
    is_scaled = part.weights is not None
    if not (solve := _safe_factor(part.problem, _ROUNDING_OF_WEIGHTS if is_scaled else _ROUNDING)):
        return None

    def roughly(b: Array) -> Array:
        return solve(np.apply_along_axis(part.right_side, -1, b))

    def corrected(b: Array) -> Array:
        x = np.ascontiguousarray(roughly(b))
        return x + roughly(b - np.apply_along_axis(whole.operator.multiply, -1, x))

    return corrected if is_scaled else roughly


def _may_fix_unknowns(stored: Compressed, by_columns: bool) -> bool:
    """Whether some row may have only one entry."""
    lengths = np.bincount(stored.columns) if by_columns else np.diff(stored.offsets)
    return bool(np.any(lengths == 1) or not stored.values.all())


def _safe_factor(problem: SquareProblem, rounding: float = _ROUNDING) -> VectorMap | None:
    if not (problem.is_exactly_symmetric or _is_only_rounded(problem, rounding)):
        return None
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


def _prepared(_kind: Kind, survey: Survey) -> Route:
    return Factored("cholesky", survey.cholesky.backend_name, survey.cholesky.solve, 1)


class RepeatedCholesky:
    """Factors a problem's Hessian plus a changing diagonal, on one analysis."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._planner: Planner | None = None
        self.description = ""

    def prepare(self, budget: float = math.inf) -> bool:
        """Whether a factorization fits, and takes no more work than `budget`."""
        problem = self._problem
        if self._planner is None:
            if isinstance(problem, LeastSquaresProblem):
                problem.uses_dual = False  # a diagonal on the unknowns needs A'A itself
            assert problem.source is not None
            problem.source.cholesky = None  # its factor is another route's
            self._planner = Planner(problem, library_only=False)
        if not self.description and (
            route := self._planner.choose(CHOLESKY, _prepared, "", budget)
        ):
            assert self._planner.survey is not None
            self._cholesky, self.description = self._planner.survey.cholesky, route.description
        return bool(self.description)

    def renew(self, problem: Problem) -> bool:
        """Take the values of a problem with the same pattern. False if its pattern differs."""
        assert problem.source is not None and self._problem.source is not None
        if not problem.source.form().has_pattern_of(self._problem.source.form()):
            return False
        if self.description:
            self._problem = problem
        return bool(self.description)

    def factor(
        self, extra: Vector, shifts: Sequence[float] = (0.0, 1e-12, 1e-9, 1e-6)
    ) -> VectorMap | None:
        """The inverse of the Hessian + diag(extra), if some shift makes that definite."""
        problem, source = self._problem, self._problem.source
        assert source is not None
        matrix = source.form()
        diagonal = extra + (
            problem.diagonal if isinstance(problem, SquareProblem) else matrix.diagonal
        )
        self._cholesky.renew(matrix.with_diagonal(diagonal))
        if not self._cholesky.factorize(shifts):
            return None
        return source.whole_inverse(self._cholesky.solve, batched=True)
