"""The symmetric matrix behind a problem, formed only when a factorization is chosen."""

import abc
import functools
import itertools
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from .._blas import blas_threads, threads_for
from .._direct.band import NARROW_UP_TO, PADDING
from .._ext import band_gram
from .._ext.envelope import NormalEnvelope
from .._ext.gram import GramBuilder, sampled_entries
from .._ext.locality import has_narrow_rows_in_no_order
from .._ext.operators import Operator
from .._ext.row_sort import rows_by_first_column
from .._ext.scan import Scan, rows_longer_than
from .._ext.vectors import extremes
from .._input.arguments import Resources
from .._lazy import lazy
from .._matrix import LARGEST_INT32, Compressed, Symmetric
from .._preconditioners.dense_rows import Correction, WithDenseRows, correction
from .._types import Array, Vector, VectorMap

if TYPE_CHECKING:
    from .._direct.cholesky import Cholesky

# Bytes for each entry of a triangle while it is formed, and then beside its mirror image.
BYTES_PER_FORMED_ENTRY = 36

# Without its dense rows a matrix may be singular. Woodbury's formula loses eps / shift.
DENSE_ROW_SHIFT = 1e-9
_HEAVY_FROM = 1e3  # times the squares of the other rows
_WEIGHED_ENTRIES = 15  # of each dense row

# The BLAS forms a product this many times faster than the sparse kernel does.
_BLAS_ADVANTAGE = 12

# A'A is summed in band storage if that has few entries, or few in each row.
_CACHED_BAND = 1e6
_NARROW_BAND = 32
_PAIRS_FOR_A_THREAD = 40_000

_SORT_FROM_NONZEROS = 1_000_000
_SORT_FROM_LENGTH = 8


class Source(abc.ABC):
    size: int
    bandwidth: int
    reach = math.inf  # the root mean square length of a row of its envelope, where known
    entries: float  # in one triangle; an upper bound until formed
    pairs: float = 0.0  # products needed to form it
    column_pairs = 0.0  # if it is A'A, the sum of the squared lengths of A's columns
    nonzeros: int = 0  # read to form it
    dense_rows: sparse.csr_array | None = None  # C, where the whole matrix is this one + C'C
    dense_row_count = 0
    heaviness = 1.0  # of the heaviest of those, where it is enough to matter
    formed: Symmetric | None = None
    cholesky: "Cholesky | None" = None  # kept here for problems that share a source

    @abc.abstractmethod
    def _form(self) -> Symmetric: ...

    def form(self) -> Symmetric:
        if self.formed is None:
            self.formed = self._form()
            self.entries = self.formed.entries
        return self.formed

    def sampled_entries(self) -> float:
        """An estimate that costs much less than forming it; 0 if there is none."""
        return 0.0

    def measured_reach(self) -> float:
        """Where a pass over the entries may lower it enough to matter."""
        return self.reach

    def _pivot_diagonal(self, diagonal: Vector, column_squares: Vector) -> Vector:
        """That of a normal matrix, shifted if it lacks its dense rows; 1 for an empty column."""
        if self.dense_row_count:
            diagonal = diagonal + DENSE_ROW_SHIFT * column_squares
        return diagonal if extremes(diagonal)[0] else np.where(diagonal == 0, 1.0, diagonal)

    def whole_inverse(self, inverse: VectorMap, *, batched: bool) -> VectorMap:
        """From the inverse of this matrix, that of the one with its dense rows brought back."""
        if self.dense_rows is None:
            return inverse
        return functools.partial(self._correction(inverse, batched=batched), inverse)

    def whole_preconditioner(self, M: Operator) -> Operator:
        """The same for an approximate inverse."""
        if self.dense_rows is None:
            return M
        return WithDenseRows(M, self._correction(M.multiply, batched=False))

    def _correction(self, inverse: VectorMap, *, batched: bool) -> Correction:
        assert self.dense_rows is not None
        return correction(inverse, self.dense_rows, batched=batched, heavy=self.heaviness > 1)

    def inherit(self, earlier: "Source") -> None:
        """Take over the ordering and the symbolic analysis, if the pattern is the same."""
        old = earlier.cholesky
        if old is None or old.analysis is None or self.size != earlier.size:
            return
        if self.form().has_pattern_of(old.matrix):
            self.cholesky = old.for_values(self.form(), self.bandwidth)


class Given(Source):
    """The matrix of a square system itself; of an unsymmetric one, only the pattern is of use."""

    def __init__(self, matrix: Compressed, scan: Scan, threads: int) -> None:
        self._matrix, self._scan, self._threads = matrix, scan, threads
        self.size, self.bandwidth = matrix.shape[0], scan.bandwidth
        self.entries = (matrix.nnz + self.size) / 2
        if scan.exactly_symmetric and self.size:
            self.reach = math.sqrt(scan.envelope_flops / self.size)

    def _form(self) -> Symmetric:
        matrix = self._matrix.standard()
        if not self._scan.exactly_symmetric:
            matrix, mirror = matrix.beside_transpose(self._threads)
            matrix = replace(matrix, values=(matrix.values + mirror.values) / 2)
        diagonal = self._scan.diagonal
        if not extremes(diagonal)[0] > 0:
            diagonal = np.where(diagonal > 0, diagonal, 1.0)
        return Symmetric(matrix, diagonal, upper_only=False)


class Gram(Source):
    """A'A + diag(damp^2), less the dense rows of A."""

    dense_places: Array = np.empty(0, np.int64)
    _places: Array | None = None

    def __init__(
        self,
        matrix: Compressed,
        scan: Scan,
        damp: Vector | None,
        resources: Resources,
        *,
        keeps_dense_rows: bool = False,
    ) -> None:
        self._matrix, self._damp, self._resources = matrix, damp, resources
        self._column_squares = scan.diagonal
        self.size = n = matrix.shape[1]
        self.nonzeros, self.pairs, self.bandwidth = matrix.nnz, scan.pairs, scan.bandwidth
        self._longest_row = scan.longest_row
        if not keeps_dense_rows:
            self._split_off_dense_rows()
        self.entries = min(self.pairs + n, n * (n + 1) / 2, n * (self.bandwidth + 1.0))
        blas_pairs = matrix.shape[0] * n * (n + 200.0) / 2 / _BLAS_ADVANTAGE
        self._by_blas = not self.dense_row_count and blas_pairs < self.pairs
        if self._by_blas:
            self.pairs, self.bandwidth, self.entries = blas_pairs, n - 1, n * (n + 1) / 2

    def _split_off_dense_rows(self) -> None:
        """A row is dense if its clique alone rivals A in size, or covers much of A'A."""
        matrix = self._matrix
        typical = matrix.nnz / max(matrix.shape[0], 1)
        limit = int(max(40, min(math.sqrt(matrix.nnz / 2), max(self.size / 10, 10 * typical))))
        if self._longest_row <= limit:
            return
        places, pairs, bandwidth = rows_longer_than(matrix, limit)
        # With more, their Schur complement would be no smaller than A'A.
        if 4 * len(places) <= self.size:
            self.dense_places, self.dense_row_count, self._longest_row = places, len(places), limit
            self.pairs, self.bandwidth = pairs, bandwidth

    @lazy
    def column_pairs(self) -> float:  # type: ignore[override]
        return float(np.square(np.bincount(self._matrix.columns), dtype=np.float64).sum())

    @lazy
    def sparse_squares(self) -> Vector:
        """The undamped diagonal. Forming the matrix gives it too."""
        edges = [-1, *self.dense_places.tolist(), self._matrix.shape[0]]
        squares = np.zeros(self.size)
        for before, end in itertools.pairwise(edges):
            if end > before + 1:
                rows = self._matrix.rows_between(before + 1, end)
                squares += Scan(rows, False, self._resources.threads).diagonal
        return squares

    @lazy
    def _heaviness_of_rows(self) -> Vector:
        """How far each dense row outweighs the others in a typical one of its columns, or 1."""
        C = self.dense_rows
        assert C is not None
        steps = np.diff(C.indptr)[:, None] * np.arange(_WEIGHED_ENTRIES) // _WEIGHED_ENTRIES
        places = C.indptr[:-1, None] + steps
        others = self.sparse_squares[C.indices[places]]
        ratios = C.data[places] ** 2 / np.where(others > 0, others, np.inf)
        return np.sort(ratios)[:, _WEIGHED_ENTRIES // 2].clip(1.0)

    @lazy
    def heaviness(self) -> float:  # type: ignore[override]
        largest = float(self._heaviness_of_rows.max()) if self.dense_row_count else 1.0
        return largest if largest > _HEAVY_FROM else 1.0

    @lazy
    def dense_rows(self) -> sparse.csr_array | None:  # type: ignore[override]
        if not self.dense_row_count:
            return None
        return self._matrix.rows_at(self.dense_places).in_float64().to_scipy()

    def inherit(self, earlier: Source) -> None:
        assert isinstance(earlier, Gram)
        if earlier._matrix is self._matrix and earlier.formed is not None:  # only damping differs
            self.sparse_squares, self._places = earlier.sparse_squares, earlier._diagonal_places()
            full = earlier.formed.full
            values = full.values.copy()
            values[self._places] = diagonal = self._diagonal()
            self.formed = Symmetric(replace(full, values=values), diagonal, upper_only=False)
            self.entries = self.formed.entries
        super().inherit(earlier)

    def _diagonal_places(self) -> Array:
        if self._places is None:
            full = self.form().full
            rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(full.offsets))
            self._places = np.flatnonzero(full.columns == rows)
        return self._places

    @property
    def unshifted_diagonal(self) -> Vector:
        return self.sparse_squares if self._damp is None else self.sparse_squares + self._damp**2

    def _diagonal(self) -> Vector:
        squares, C = self._column_squares, self.dense_rows
        # A shift in proportion to heavy rows would drown the others.
        if C is not None and self.heaviness > 1:
            tempered = C.data**2 / np.repeat(self._heaviness_of_rows, np.diff(C.indptr))
            squares = self.sparse_squares + np.bincount(C.indices, tempered, self.size)
            squares = np.where(self.sparse_squares > 0, squares, self._column_squares)
        return self._pivot_diagonal(self.unshifted_diagonal, squares)

    def sampled_entries(self) -> float:
        return sampled_entries(self._matrix.standard(), self._longest_row)

    def measured_reach(self) -> float:
        """A long band may be nearly empty, as for many blocks that each end in a full column."""
        is_long = NARROW_UP_TO < self.bandwidth < math.sqrt(self.size / 2)
        if self.dense_row_count or not is_long or self.size > LARGEST_INT32:
            return math.inf
        flops = NormalEnvelope(self._matrix.narrowed(), self._column_squares).flops  # by pattern
        return max(math.sqrt(flops / self.size) - PADDING, 1.0)

    def triangle(self) -> Compressed:
        """The upper one, undamped, with the diagonal first in each row."""
        if self._by_blas:
            return self._dense_triangle()
        if parts := self._bands_to_sum():
            found = band_gram.form(
                self._matrix.standard(), self._longest_row, self.bandwidth, parts
            )
            return Compressed((self.size, self.size), *found)
        return self._sparse_triangle()

    def _bands_to_sum(self) -> int:
        """How many threads should each sum a band of their own; 0 if a band does not pay."""
        band = self.size * (self.bandwidth + 1.0)
        if band > min(self.pairs, _CACHED_BAND if self.bandwidth > _NARROW_BAND else math.inf):
            return 0
        parts = int(min(self._resources.threads, 1 + self.pairs / (band + _PAIRS_FOR_A_THREAD)))
        fits = self._resources.memory.fits((8 * parts + BYTES_PER_FORMED_ENTRY) * band)
        return parts if fits else 0

    def _form(self) -> Symmetric:
        upper = self.triangle()
        self.sparse_squares = upper.values[places := upper.offsets[:-1]]
        if (diagonal := self._diagonal()) is not self.sparse_squares:
            upper.values[places] = diagonal
        return Symmetric(upper, diagonal, upper_only=True, threads=self._resources.threads)

    def _sparse_triangle(self) -> Compressed:
        memory = self._resources.memory
        lists = 8.0 * self.nonzeros
        memory.require(lists, "Forming A'A", at_least=True)
        matrix, threads = self._matrix.standard(), self._resources.threads
        # Sorted, a row stays in the cache while it is needed, and lies next to those like it.
        copy = 12.0 * (matrix.nnz + matrix.shape[0]) + 16.0 * threads * self.size
        if (
            matrix.nnz > max(_SORT_FROM_NONZEROS, _SORT_FROM_LENGTH * matrix.shape[0])
            and has_narrow_rows_in_no_order(matrix)
            and memory.fits(lists + copy + BYTES_PER_FORMED_ENTRY * self.entries)
        ):
            matrix = rows_by_first_column(matrix, self.size, matrix.shape[0], threads)[0]
        builder = GramBuilder(matrix, self._longest_row, self.bandwidth, threads)
        if not memory.fits(lists + BYTES_PER_FORMED_ENTRY * builder.size_bound):
            entries = builder.count(int((memory.limit - lists) / BYTES_PER_FORMED_ENTRY))
            memory.require(lists + BYTES_PER_FORMED_ENTRY * entries, "A'A", at_least=True)
        return Compressed((self.size, self.size), *builder.form())

    def _dense_triangle(self) -> Compressed:
        (m, n), whole = self._matrix.shape, self._matrix.to_scipy()
        self._resources.memory.require(BYTES_PER_FORMED_ENTRY * self.entries, "A'A")
        full = self._matrix.nnz == m * n
        product = np.zeros((n, n), order="F")
        chunk = max(256, 2**20 // n)
        with blas_threads(threads_for(m * n * n, self._resources.threads)):
            for start in range(0, m, chunk):
                rows = slice(start, start + chunk)
                block = whole.data.reshape(m, n)[rows] if full else whole[rows].toarray()
                product = blas.dsyrk(1.0, block.T, beta=1.0, c=product, lower=1, overwrite_c=1)
        upper = ~np.tri(n, k=-1, dtype=bool)
        offsets = np.concatenate([[0], np.cumsum(np.arange(n, 0, -1, dtype=np.int64))])
        columns = np.broadcast_to(np.arange(n, dtype=np.int32), (n, n))[upper]
        return Compressed((n, n), offsets, columns, product.T[upper])
