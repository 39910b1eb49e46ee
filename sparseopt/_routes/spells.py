"""What an eliminated effect leaves of a second one and a few further columns, formed.

A step then reads an entry for each job of the workers who move, and a dense row for each year,
where it would have read every row of the panel.
"""

import numpy as np

from .._blas import blas_threads
from .._ext import spells
from .._ext.csr import CsrOperator
from .._ext.level_rows import LevelRows
from .._ext.operators import Normal
from .._matrix import Compressed
from .._types import Array, Vector

BYTES_PER_ROW = 70  # of A, at the most, while it is formed

_FEWEST_ROWS = 15_000
_MOST_OTHERS = 96  # columns
# Of the rows of weighted dummies. Beyond it, or with slopes, slow steps may come from tiny singular
# values. Cheap steps would outlast them, and meet the tolerance with x far from a factor's.
_WIDEST_SPREAD = 3e3
_NUMBERS_PER_ROW = 3  # in all the threads' sums for the second effect

# The work of a step, in entries of the table.
_PER_SPELL = 1.5
_PER_DENSE_ENTRY = 0.3
_PER_STEP = 15_000  # for the calls
_WORTH_IT_BELOW = 0.7  # of the table's
# Levels with this many spells each tie the second effect so well that few steps will repay it.
_WELL_KNIT_FROM = 6
_WORTH_IT_IF_WELL_KNIT = 0.35


class Spells:
    """On the columns `places`, the Schur complement is diag(`entries`) - `crossing`. The `rows` of
    the `others` are as `PlusArrow` takes them. None of these includes the damping of those columns.
    """

    def __init__(
        self, table: LevelRows, weights: Vector, places: range, others: Array, threads: int
    ) -> None:
        self.places, self.others, cols = places, others, table.cols
        parts = min(threads, _most_parts(table, places, others))
        with blas_threads(1):
            arrays, unexplained, moved, coupled, within = spells.formed(
                table, weights, places, others, parts
            )
        self._movers = Compressed((len(arrays[0]) - 1, cols), *arrays)
        self.crossing = Normal(CsrOperator(self._movers, parts, is_sorted=False))
        self.crossing.use_precision(False)
        self.crossing.expect_many_products()
        second = slice(places.start, places.stop)
        self.entries, self.unexplained = np.zeros(cols), np.zeros(cols)
        self.entries[second] = unexplained + moved
        self.unexplained[second], self.unexplained[others] = unexplained, within.diagonal()
        self.rows = np.zeros((len(others), cols))
        self.rows[:, second] = coupled.T
        self.rows[:, others] = within - np.diag(within.diagonal() / 2)
        self.share = _share(table, self._movers.nnz + _PER_STEP / _PER_SPELL, places, others)

    def movers(self) -> Compressed:
        """C, where `crossing` is C'C on `places`."""
        C, places = self._movers, self.places
        return Compressed((C.shape[0], len(places)), C.offsets, C.columns - places.start, C.values)


def _most_parts(table: LevelRows, places: range, others: Array) -> int:
    return _NUMBERS_PER_ROW * table.rows // (len(places) * (len(others) + 4))


def _share(table: LevelRows, entries: float, places: range, others: Array) -> float:
    """Of the work of a step through the table."""
    work = _PER_SPELL * entries + _PER_DENSE_ENTRY * len(places) * (len(others) + 4)
    return work / (table.entries + table.rows)


def spells_that_pay(
    table: LevelRows, weights: Vector, places: range, dense: Array, threads: int
) -> Spells | None:
    """`places` are the second effect's, and `dense` those that the table leaves out."""
    further = table.cols - len(places) - len(dense)
    if table.rows < _FEWEST_ROWS or not places or further > _MOST_OTHERS:
        return None
    if table.spread > _WIDEST_SPREAD:
        return None
    others = np.setdiff1d(np.r_[: places.start, places.stop : table.cols], dense)
    if len(others) > _MOST_OTHERS or not _most_parts(table, places, others):
        return None
    entries = table.rows * spells.spells_per_row(table, places)
    most = _WORTH_IT_BELOW if entries < _WELL_KNIT_FROM * len(weights) else _WORTH_IT_IF_WELL_KNIT
    if _share(table, entries, places, others) > most:
        return None
    return Spells(table, weights, places, others, threads)
