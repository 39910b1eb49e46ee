"""Exact blocks of a Schur complement, for small groups of columns that lie in the same rows.

A level's dummy and slopes are such a group, and so are a camera's parameters. Each group that is
nearly dependent gives Jacobi a small eigenvalue of its own.

In each group, a *leader* keeps its place in the preconditioner. Each *follower* is replaced by the
combination t of the group that is orthogonal to those before it, which adds t t' / ||A t||^2.
"""

import math
from typing import NamedTuple

import numpy as np

from .._ext.csr import CsrOperator
from .._ext.group_blocks import Groups
from .._ext.operators import Damped, Normal, Operator
from .._matrix import Compressed
from .._problems.least_squares import NULL_LEVEL, LeastSquaresProblem
from .._types import Array, Vector
from .dense_block import CERTAIN
from .schur import SchurComplement

# The blocks are used if this many combinations keep less than this share of their diagonal.
_FEWEST_WEAK = 10
_WEAK_BELOW = 0.02


class ColumnGroups(NamedTuple):
    followers: Array
    leaders: Array  # of each follower
    shares: Vector  # each follower's coefficient on its leader
    root: Operator  # has the rows t' / ||A t||
    least_singular_value: float  # of those that may hide a large error in x

    @property
    def detail(self) -> str:
        return f"exact blocks for {len(self.followers):,} columns that lie within others"

    def beside(self, jacobi: Vector) -> Operator:
        """With these weights for the other columns."""
        roots = np.sqrt(jacobi)
        roots[self.followers] = 0.0
        return Normal(Damped(self.root, roots))

    def on_leaders(self, x: Vector) -> Vector:
        """x without its part along the combinations."""
        x = x + np.bincount(self.leaders, self.shares * x[self.followers], len(x))
        x[self.followers] = 0.0
        return x


def _kept_leaders(leaders: Array, kept: Array) -> Array:
    """In the numbering of the `kept`. A leader that is not hands its group to the first that is."""
    heirs = np.empty(len(leaders), np.int32)
    heirs[leaders[kept][::-1]] = np.arange(len(kept))[::-1]
    own = np.flatnonzero(leaders[kept] == kept)
    heirs[kept[own]] = own
    return heirs[leaders[kept]]


def column_groups(
    problem: LeastSquaresProblem, schur: SchurComplement, leaders: Array, *, always: bool
) -> ColumnGroups | None:
    """Unless `always`, None if they would neither save steps nor show a small singular value."""
    assert problem.matrix is not None
    leaders, squares = _kept_leaders(leaders, schur.kept), problem.squared_scale[schur.kept]
    groups, squares = Groups(leaders), squares + (squares == 0)
    if len(followers := groups.followers) < _FEWEST_WEAK and not always:
        return None
    places = np.full(problem.shape[1], -1, np.int32)
    places[schur.kept] = np.arange(len(squares))
    products = np.empty(0)
    if len(followers):
        products = groups.products(problem.matrix.standard(), places, problem.threads)
        products -= schur.explained_products(groups)
    (offsets, columns, values), images, footings, shares = groups.bases(
        products, schur.unexplained, squares, CERTAIN
    )
    is_resolved = images > CERTAIN
    values /= np.repeat(np.sqrt(np.where(is_resolved, images, 1.0)), np.diff(offsets))
    rows = Compressed((len(followers), len(squares)), offsets, columns, values)
    root = CsrOperator(rows, problem.threads, False)

    is_doubtful = schur.is_free & (schur.unexplained <= CERTAIN * squares)
    is_doubtful[followers] = ~is_resolved
    least = math.inf
    if count := int(np.count_nonzero(is_doubtful)):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(squares)) * is_doubtful
        # The footings make the rounding errors of the combinations alike.
        x = root.multiply_adjoint(signs[followers] * np.sqrt(footings))
        signs[followers] = 0.0
        least = _size_of_sum(problem, schur, x + signs / np.sqrt(squares), count)

    is_weak = is_resolved & (images < _WEAK_BELOW * (schur.diagonal / squares)[followers])
    if not (always or least < math.inf or np.count_nonzero(is_weak) >= _FEWEST_WEAK):
        return None
    return ColumnGroups(followers, leaders[followers], shares, root, least)


def _size_of_sum(
    problem: LeastSquaresProblem, schur: SchurComplement, x: Vector, count: int
) -> float:
    """||A x|| for each of the `count` terms of x, with its levels fitted twice; infinite if they
    are null vectors, or are held by their damping."""
    direction, image, rows = schur.completed(x), np.empty(problem.height), problem.shape[0]
    gradient = problem.operator.multiply_both(direction, image, 1.0, 0.0)[0]
    direction[schur.levels] -= schur.reduced(gradient)[0]
    problem.operator.multiply(direction, image)
    size = problem.norm(image[:rows])
    if size <= max(5 * NULL_LEVEL * math.sqrt(count), problem.norm(image[rows:])):
        return math.inf
    return size / math.sqrt(count)
