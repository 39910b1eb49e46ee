"""Multigrid for an unsymmetric matrix whose diagonal dominates its rows or its columns."""

from collections.abc import Iterator

import numpy as np

from .._ext import rearrange
from .._ext.bicgstab import BiCGSTAB
from .._ext.operators import Operator
from .._matrix import Compressed, Symmetric
from .._preconditioners.incomplete import local_order
from .._preconditioners.laplacians import is_short_of_dominance
from .._preconditioners.multigrid import two_way_cycle
from .._preconditioners.renumbered import Renumbered
from .._problems.square import SquareProblem
from .._types import Vector
from .base import as_operator

_MOST_MOVES = 1e8
_LONGEST_TRIAL = 30  # steps


class NotDominant(np.linalg.LinAlgError):
    def __init__(self) -> None:
        super().__init__(
            "multigrid needs an unsymmetric A to be real, with no zero on its diagonal, and rows or"
            " columns whose sums do not oppose it"
        )


def _with_positive_diagonal(problem: SquareProblem) -> Compressed:
    assert problem.matrix is not None
    if not problem.diagonal.all():
        raise NotDominant
    A, negative = problem.matrix.standard(), np.flatnonzero(problem.diagonal < 0)
    return A.with_scaled_rows(negative, np.full(len(negative), -1.0)) if len(negative) else A


def _sums(problem: SquareProblem) -> Iterator[Vector]:
    """Of the rows and then of the columns, once the diagonal is made positive."""
    signs = np.sign(problem.diagonal)
    yield signs * problem.operator.multiply(np.ones(len(signs)))
    yield problem.operator.multiply_adjoint(signs)


def two_way_inverse(problem: SquareProblem, memory_to_renumber: float) -> tuple[Operator, str]:
    """With its description. Sets `problem.has_faint_regions`."""
    given, threads = _with_positive_diagonal(problem), problem.threads
    signs, diagonal = np.sign(problem.diagonal), np.abs(problem.diagonal)
    sums = _sums(problem)
    by_columns = is_short_of_dominance(next(sums), diagonal)
    if by_columns and is_short_of_dominance(next(sums), diagonal):
        raise NotDominant
    A, mirror = given.beside_transpose(threads)
    has_room = problem.resources.memory.fits(memory_to_renumber)
    order = local_order(Symmetric(A, diagonal, upper_only=False)) if has_room else None
    if order is not None:
        A, mirror = (
            Compressed(A.shape, *rearrange.renumbered(B, order, threads)) for B in (A, mirror)
        )
        diagonal = diagonal.take(order)
    cycle = two_way_cycle(A, mirror, diagonal, threads, by_columns=by_columns)
    problem.has_faint_regions = cycle.faint > 0
    M: Operator = cycle
    detail = f"multigrid on {cycle.depth} level{'s' * (cycle.depth > 1)}"
    if order is not None:
        M, detail = Renumbered(cycle, A, order, threads), f"{detail}, renumbered for the cache"
    if signs.min() < 0:
        return as_operator(len(signs), lambda r: M.multiply(signs * r)), detail
    return M, detail


def _is_discounted(problem: SquareProblem, diagonal: Vector) -> bool:
    """Whether all the rows, or all the columns, end a walk within the most moves."""
    least = diagonal / _MOST_MOVES
    return any(np.all(sums >= least) for sums in _sums(problem))


def is_well_conditioned(problem: SquareProblem, M: Operator) -> bool:
    """Whether the residual can hide no large error, as it would beyond a chain's bottleneck.

    The inverse of such a matrix has no negative entry. So any y for which A y is within half of
    the diagonal bounds it: y is about the number of moves after which the chain ends.
    """
    diagonal = np.abs(problem.diagonal)
    if _is_discounted(problem, diagonal):
        return True
    r = problem.diagonal.copy()
    iteration = BiCGSTAB(problem.operator, M, r)  # which keeps its residual in r
    while iteration.steps < _LONGEST_TRIAL and len(iteration.run(1)):
        if np.all(np.abs(r) < diagonal / 2):
            return bool(np.average(iteration.iterate(), weights=diagonal) < _MOST_MOVES)
    return False
