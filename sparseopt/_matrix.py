"""The storage that the compiled code reads."""

import math
import weakref
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ._ext import domains, rearrange
from ._ext.locality import spread_over
from ._ext.transpose import mirrored, transposed
from ._ext.union import on_one_pattern
from ._ext.vectors import reciprocals
from ._lazy import lazy
from ._types import Array, Vector

LARGEST_INT32 = 2**31 - 1


@dataclass(eq=False)
class Compressed:
    """Checked CSR arrays with int64 offsets. They may be the caller's: never write to them."""

    shape: tuple[int, int]
    offsets: Array
    columns: Array
    values: Array

    def __post_init__(self) -> None:
        self.nnz = len(self.values)

    @classmethod
    def from_scipy(cls, matrix: sparse.csr_array) -> Self:
        return cls(matrix.shape, matrix.indptr.astype(np.int64), matrix.indices, matrix.data)

    def standard(self) -> Self:
        """With int32 columns and float64 values, as all but the products require."""
        if self.shape[1] > LARGEST_INT32:
            raise MemoryError("a matrix with more than 2^31 columns cannot be factored")
        return self.narrowed().in_float64()

    def in_float64(self) -> Self:
        if self.values.itemsize == 8:
            return self
        return replace(self, values=self.values.astype(np.float64))

    def narrowed(self) -> Self:
        """With int32 columns where they fit: the fastest kernels take no more."""
        if self.columns.itemsize == 4 or self.shape[1] > LARGEST_INT32:
            return self
        return replace(self, columns=self.columns.astype(np.int32))

    def has_pattern_of(self, other: "Compressed") -> bool:
        return self.columns is other.columns or (
            np.array_equal(self.offsets, other.offsets)
            and np.array_equal(self.columns, other.columns)
        )

    def rows_between(self, first: int, end: int) -> Self:
        """They share the columns and values."""
        offsets = self.offsets[first : end + 1]
        entries = slice(offsets[0], offsets[-1])
        offsets = offsets - offsets[0] if first else offsets
        shape = end - first, self.shape[1]
        return type(self)(shape, offsets, self.columns[entries], self.values[entries])

    def rows_at(self, rows: Array) -> Self:
        return type(self)((len(rows), self.shape[1]), *rearrange.rows_at(self, rows))

    def to_scipy(self) -> sparse.csr_array:
        fits = self.nnz <= LARGEST_INT32
        offsets = self.offsets.astype(self.columns.dtype if fits else np.int64, copy=False)
        return sparse.csr_array((self.values, self.columns, offsets), shape=self.shape)

    def transposed(self, threads: int) -> Self:
        """The operator and the dual problem share one, for as long as either holds it."""
        known = vars(self).get("_transpose")
        if known is None or (transpose := known()) is None:
            transpose = type(self)(self.shape[::-1], *self._by_columns(threads))
            vars(self)["_transpose"] = weakref.ref(transpose)
        return transpose

    def _by_columns(self, threads: int) -> tuple[Array, Array, Array]:
        if self.values.dtype.kind == "f" and max(self.shape) <= LARGEST_INT32:
            return transposed(self.narrowed(), threads)
        by_columns = self.to_scipy().tocsc()
        return by_columns.indptr.astype(np.int64), by_columns.indices, by_columns.data

    def beside_transpose(self, threads: int) -> tuple[Self, Self]:
        """Both on one pattern. It must be square and standard, with sorted rows."""
        if (mirror := self.transposed(threads)).has_pattern_of(self):
            return self, replace(self, values=mirror.values)
        offsets, columns, own, other = on_one_pattern(self, mirror, threads)
        padded = type(self)(self.shape, offsets, columns, own)
        return padded, replace(padded, values=other)

    def with_scaled_columns(self, scale: Vector) -> Self:
        return replace(self, values=self.values * scale[self.columns])

    def with_scaled_rows(self, rows: Array, factors: Vector) -> Self:
        starts, values = self.offsets[rows], self.values.copy()
        ends = np.cumsum(lengths := self.offsets[rows + 1] - starts)
        places = np.arange(lengths.sum()) + np.repeat(starts + lengths - ends, lengths)
        values[places] = values[places] * np.repeat(factors, lengths)
        return replace(self, values=values)


class RowSample:
    """Rows from all over a matrix; `owners` numbers the row of each of their entries."""

    count = 256  # unless their places are given

    def __init__(self, matrix: Compressed, places: Array | None = None) -> None:
        if places is None:
            places = spread_over(matrix.shape[0], np.arange(self.count))
        self.places, self.count = places, len(places)
        rows = matrix.rows_at(self.places).in_float64()
        self.columns, self.values, self.lengths = rows.columns, rows.values, np.diff(rows.offsets)
        self.owners = np.repeat(np.arange(self.count), self.lengths)

    def sums(self, entries: Array) -> Array:
        return np.bincount(self.owners, entries, self.count)


class Levels(NamedTuple):
    """A graph's vertices by their distance from the first."""

    order: Array
    widest: int
    depth: int


class Symmetric:
    """A matrix to be factored: a symmetric pattern, with `diagonal` in place of its own.

    `diagonal` is positive, so every factorization can scale the matrix to a unit diagonal.
    """

    def __init__(
        self, stored: Compressed, diagonal: Vector, *, upper_only: bool, threads: int = 1
    ) -> None:
        self.stored = stored
        self.size = stored.shape[0]
        self.diagonal = diagonal
        self.scale = reciprocals(diagonal, of_roots=True)
        self.entries = stored.nnz if upper_only else (stored.nnz + self.size) // 2
        self._upper_only, self._threads = upper_only, threads

    @lazy
    def full(self) -> Compressed:
        """Both triangles; rows are not sorted."""
        if self._upper_only:
            self.stored = Compressed(self.stored.shape, *mirrored(self.stored, self._threads))
        return self.stored

    @lazy
    def degree_spread(self) -> float:
        """The standard deviation of the rows' lengths, over their mean."""
        degrees = np.diff(self.full.offsets)
        return float(degrees.std() / degrees.mean()) if self.full.nnz else 0.0

    @lazy
    def hubs(self) -> Array:
        """Vertices next to a large share of all others, such as year effects. Leaving their edges
        out changes the matrix by a low rank, and keeps the rest of the graph local."""
        hubs = np.diff(self.full.offsets) > max(self.size / 16, 10 * math.sqrt(self.size))
        return hubs if np.count_nonzero(hubs) <= 64 else np.zeros_like(hubs)

    @lazy
    def levels(self) -> Levels:
        return Levels(*domains.by_distance(self.full, self.hubs))

    def has_pattern_of(self, other: "Symmetric") -> bool:
        return self.full.has_pattern_of(other.full)

    def with_diagonal(self, diagonal: Vector) -> "Symmetric":
        return Symmetric(self.full, diagonal, upper_only=False)

    def renumbered(self, order: Array, threads: int) -> "Symmetric":
        stored = Compressed(self.full.shape, *rearrange.renumbered(self.full, order, threads))
        return Symmetric(stored, self.diagonal.take(order), upper_only=False)

    def triangle(self, order: Array) -> Compressed:
        """One triangle, permuted, sorted, and scaled to a unit diagonal."""
        return Compressed(
            self.full.shape, *rearrange.permuted_triangle(self.full, order, self.scale)
        )
