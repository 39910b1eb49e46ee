"""Small groups of columns eliminated exactly: points in a bundle, workers with their own trends."""

import numpy as np

from .._ext import group_links
from .._ext.absorbed_groups import AbsorbedGroups
from .._ext.arrow import PlusArrow
from .._ext.group_blocks import Groups
from .._ext.group_rows import GroupRows
from .._matrix import Compressed
from .._problems.least_squares import LeastSquaresProblem
from .._types import Array, Vector
from .schur import SchurComplement


class GroupAbsorption(SchurComplement):
    """`members` fill the groups that `leaders` name, of which no row may have two."""

    levels: Array

    def __init__(self, problem: LeastSquaresProblem, leaders: Array, members: Array) -> None:
        assert problem.matrix is not None
        cols, threads = problem.shape[1], problem.threads
        members = members[np.argsort(leaders[members], kind="stable")]
        super().__init__(members, np.delete(np.arange(cols, dtype=np.int32), members), threads)
        numbers = np.empty(cols, np.int32)
        numbers[self.kept] = np.arange(len(self.kept))
        numbers[members] = -1 - np.arange(len(members))
        group = np.cumsum(np.diff(leaders[members], prepend=-1) > 0, dtype=np.int32) - 1
        self.group_count = int(group[-1]) + 1
        squares = problem.squared_scale
        damping = np.zeros(cols) if problem.damping is None else problem.damping**2
        self._rows = GroupRows(
            problem.matrix.standard(), numbers, group, squares[members], damping[members], threads
        )
        self.least_singular_value = self._rows.least_singular_value
        self.matrix = self._sparse = AbsorbedGroups(self._rows, threads)
        if problem.damp:
            no_rows = np.empty((0, len(self.kept)))
            self.matrix = PlusArrow(self._sparse, damping[self.kept], members[:0], no_rows)
        squares = squares[self.kept]
        self._set_diagonal(squares, squares - group_links.explained(self._rows, None, threads))

    def explained_products(self, groups: Groups) -> Vector:
        return group_links.explained(self._rows, groups, self._threads)

    def movers(self, places: range) -> Compressed:
        offsets, columns, values = group_links.movers(self._rows, places)
        return Compressed((len(offsets) - 1, len(places)), offsets, columns, values)

    def reduced(self, gradient: Vector) -> tuple[Vector, Vector]:
        levels, coupled = self._sparse.reduce(gradient[self.levels])
        return levels, gradient[self.kept] - coupled

    def completed(self, x: Vector) -> Vector:
        whole = np.empty(len(self.levels) + len(self.kept))
        whole[self.levels], whole[self.kept] = self._sparse.fit(x), x
        return whole
