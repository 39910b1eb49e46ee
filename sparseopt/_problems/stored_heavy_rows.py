"""Finds heavy rows from the entries, which also tell pins from ties."""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from .._ext.row_weights import row_weights, squares_in, typical_weight
from .._ext.swamped_columns import has_many_faint_entries, swamping_rows
from .._lazy import lazy
from .._matrix import Compressed
from .._types import Array, Vector
from .heavy_rows import ALWAYS_HEAVY, GAP, WORTH_A_LOOK, HeavyRows, slices, tempering_factors
from .probed_heavy_rows import probed_heavy_rows
from .tempering import has_room_to_temper

if TYPE_CHECKING:
    from .least_squares import LeastSquaresProblem

_FEW_ROWS = 200
_MASKS_FROM = 30.0  # times the least column, for a typical weight

# These are in squares, with each column in units of the norm that the light rows give it.
_SWAMPS_FROM = 20.0  # of an entry
_STIFF_FROM = 1e4  # of a row's second largest


class StoredHeavyRows(HeavyRows):
    tempered_to = 1e6

    def __init__(self, problem: "LeastSquaresProblem", groups: list[Array]) -> None:
        assert problem.matrix is not None
        self._A, self._squares = problem.matrix, problem.squared_scale
        self._damping = 0.0 if problem.damping is None else problem.damping**2
        self.rows = np.concatenate(groups, dtype=np.int64)
        self._ends = list(itertools.accumulate(map(len, groups)))
        self._has_dense = bool(problem.gram and problem.gram.dense_row_count)

    @lazy
    def _C(self) -> Compressed:
        return self._A.rows_at(self.rows).in_float64()

    @lazy
    def _others(self) -> Vector:
        """The squared norms of the columns without these rows."""
        if len(self.rows) <= _FEW_ROWS:
            left = self._squares - self._damping - squares_in(self._A, self.rows)
            if (left >= 1e-9 * self._squares).all():  # else the difference has cancelled
                return left
        return squares_in(self._A, np.delete(np.arange(self._A.shape[0]), self.rows))

    @lazy
    def _has_others(self) -> Array:
        """The damping counts only if these rows are too few to settle the columns of their own."""
        has_others = self._others > 0
        own = np.count_nonzero(~has_others & self._outweigh(2.0))
        return self.light > 0 if own > len(self.rows) else has_others

    @lazy
    def light(self) -> Vector:
        """The same, with the damping."""
        return self._others + self._damping

    def _outweigh(self, times: float) -> Array:
        """For each column, whether these rows together have so many times the others' square."""
        return times * self.light < self._squares

    def heaviness(self) -> float:
        """The median of a squared norm over its light part, in the columns that are swamped."""
        swamped = self._outweigh(_SWAMPS_FROM) & (self.light > 0)
        ratios = self._squares[swamped] / self.light[swamped]
        return float(np.median(ratios)) if len(ratios) else 1.0

    @lazy
    def _terms(self) -> Vector:
        """Zero in a column that has no light rows, since it may merely be in large units."""
        return self._C.values**2 / np.where(self._has_others, self.light, np.inf)[self._C.columns]

    def _stiffness(self) -> Vector:
        """Each row's second largest term; its largest if it ties that to a column of its own."""
        C, starts = self._C, self._C.offsets[:-1]
        largest = np.maximum.reduceat(self._terms, starts)
        is_top = self._terms == np.repeat(largest, np.diff(C.offsets))
        is_top |= ~self._has_others[C.columns] & (C.values != 0)
        has_two = np.add.reduceat(is_top, starts, dtype=np.int64) > 1
        return np.where(has_two, largest, np.maximum.reduceat(self._terms * ~is_top, starts))

    @lazy
    def tied_columns(self) -> int:  # type: ignore[override]
        """At most; 0 if there are only pins. Also 0 if these rows swamp few of the columns that
        they share with others: their entries are then large only by some columns' units."""
        shared, mildly, strongly = (
            np.count_nonzero(self._outweigh(times) & self._has_others)
            for times in (1 + 1e-6, _SWAMPS_FROM, _STIFF_FROM)
        )
        if mildly <= (0 if self._has_dense else shared / 2) and strongly <= shared / 10:
            return 0
        swamped = self._outweigh(_SWAMPS_FROM)
        counts = np.add.reduceat(swamped.take(self._C.columns), self._C.offsets[:-1], dtype=int)
        return int(np.count_nonzero(swamped)) if counts.max() > 1 else 0

    @lazy
    def factors(self) -> Vector:  # type: ignore[override]
        is_outweighed = self._outweigh(_STIFF_FROM)
        if not (is_outweighed.any() and self._has_others[is_outweighed].any()):
            return np.ones(len(self.rows))
        return tempering_factors(self.sizes, self.tempered_to)

    @lazy
    def sizes(self) -> Vector:  # type: ignore[override]
        return self._typical(np.add.reduceat(self._terms, self._C.offsets[:-1]))

    @lazy
    def least_factor(self) -> float:  # type: ignore[override]
        return float(self.factors.min())

    @lazy
    def tempered_count(self) -> int:  # type: ignore[override]
        return int(np.count_nonzero(self.factors < 1))

    @lazy
    def is_stiff(self) -> bool:  # type: ignore[override]
        if self._A.shape[0] < self._A.shape[1]:  # then columns keep their units, and pins count
            return self.least_factor < 1
        if self.least_factor == 1 or self._C.nnz == len(self.rows):
            return False
        return bool(np.any(self.factors[self._typical(self._stiffness()) > _STIFF_FROM] < 1))

    def _typical(self, sizes: Vector) -> Vector:
        """For each row, the median in its group of the sizes that are not zero."""
        groups = np.split(sizes, self._ends[:-1])
        medians = [np.median(group[group > 0]) if group.any() else 0.0 for group in groups]
        return np.repeat(medians, np.diff(self._ends, prepend=0))


def stored_heavy_rows(problem: "LeastSquaresProblem") -> HeavyRows | None:
    """Those that are dense, or have entries that are large for A or for their columns.
    They may yet prove to swamp nothing."""
    A, gram = problem.matrix, problem.gram
    assert A is not None and gram is not None
    typical = typical_weight(A)
    has_large = 0 < WORTH_A_LOOK * typical < problem.largest_entry
    masked = _masked_rows(problem, typical)
    if not (has_large or gram.dense_row_count or len(masked)):
        return None
    # Without room, only a warning can come of it. Products take less, but miss masked rows.
    if not (len(masked) or has_room_to_temper(problem)):
        return probed_heavy_rows(problem) if has_large else None
    if has_large:
        weights = row_weights(A)
        is_heavy = weights > GAP * typical
        is_heavy[gram.dense_places] = True
        weights = weights.take(rows := np.flatnonzero(is_heavy))
    else:
        weights = row_weights(A, rows := gram.dense_places)
    groups = _groups(A, rows, weights, typical)
    if len(masked) and len(masked := np.setdiff1d(masked, rows)):  # those were judged already
        groups += _groups(A, masked, row_weights(A, masked), 0.0)
    return StoredHeavyRows(problem, groups) if groups else None


def _masked_rows(problem: "LeastSquaresProblem", typical: float) -> Array:
    """Those that swamp columns in small units need be no larger than a typical row. A is read only
    if some column is that small, or many are swamped."""
    A, squares = problem.matrix, problem.squared_scale
    assert A is not None
    has_small = _MASKS_FROM * problem.largest_column < typical * problem.spread
    if problem.is_wide or not (has_small or has_many_faint_entries(A, squares)):
        return np.empty(0, np.int64)
    rows = swamping_rows(A, squares, problem.threads)
    return rows if len(rows) <= len(squares) else rows[:0]


def _groups(A: Compressed, rows: Array, weights: Vector, typical: float) -> list[Array]:
    """From the heaviest down, while they are few enough to leave x much freedom."""
    ascending, groups = np.sort(weights), []
    freedom, above = A.shape[1], math.inf
    for least in ascending[ascending > GAP * np.concatenate([[0.0], ascending[:-1]])][::-1]:
        group = rows[is_in := (least <= weights) & (weights < above)]
        most = ascending[np.searchsorted(ascending, above) - 1]
        if len(group) <= freedom:
            freedom -= np.minimum(A.offsets.take(group + 1) - A.offsets.take(group), 2).sum()
        else:
            freedom = -1
        if freedom < 0 and not most > ALWAYS_HEAVY * typical > 0:
            break
        if len(ends := slices(least, most)) == 1:
            groups.append(group)
        else:
            parts = np.digitize(weights[is_in], ends[:-1])
            groups += [group[parts == part] for part in np.unique(parts)]
        above = least
    return groups
