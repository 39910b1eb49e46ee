"""A'A as the sum of the ranks' own, held by every rank."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._blas import blas_threads
from .._input.arguments import Resources
from .._matrix import Compressed, Symmetric
from .._preconditioners.dense_rows import Correction, schur_factor
from .._problems.sources import BYTES_PER_FORMED_ENTRY, Gram, Source
from .._types import Array, Vector, VectorMap
from .team import Team

_PIECE = 2**27  # elements of one message, whose count must fit 32 bits


def _pieces(matrix: Compressed) -> list[Any]:
    arrays = (matrix.offsets, matrix.columns, matrix.values)
    return [array[at : at + _PIECE] for array in arrays for at in range(0, len(array), _PIECE)]


class SummedGram(Source):
    """`dense_rows` has a row for each rank's, but only this rank's are filled in."""

    def __init__(
        self, team: Team, own: Gram, damping: Vector | None, squares: Vector, resources: Resources
    ) -> None:
        self._team, self._own, self._damping = team, own, damping
        self._squares, self._memory = squares, resources.memory
        rows = sparse.csr_array((0, own.size)) if own.dense_rows is None else own.dense_rows
        facts = (own.bandwidth, own.entries, own.pairs, own.nonzeros, rows.shape[0])
        bandwidths, entries, pairs, nonzeros, counts = zip(*team.gather(facts), strict=True)
        self.size = n = own.size
        self.bandwidth, self.pairs, self.nonzeros = max(bandwidths), max(pairs), max(nonzeros)
        self.entries = min(sum(entries), n * (n + 1) / 2, n * (self.bandwidth + 1.0))
        before, after = sum(counts[: team.rank]), sum(counts[team.rank + 1 :])
        self._own_dense = slice(before, before + rows.shape[0])
        self.dense_row_count = sum(counts)
        if self.dense_row_count:
            offsets = np.pad(rows.indptr, (before, after), "edge")
            self.dense_rows = sparse.csr_array((rows.data, rows.indices, offsets), (sum(counts), n))

    def _correction(self, inverse: VectorMap, *, batched: bool) -> Correction:
        """Through the Schur complement I + C N^-1 C', to which each rank gives its own rows."""
        assert self.dense_rows is not None
        C, team, own = self.dense_rows, self._team, self._own_dense
        W = np.array([inverse(row) for row in C[own].toarray()]).reshape(-1, self.size)
        schur = np.empty((C.shape[0], C.shape[0]))
        for i, column in enumerate(schur):
            w = W[i - own.start].copy() if own.start <= i < own.stop else np.zeros(self.size)
            team.add_up(w)
            column[:] = C @ w
        team.add_up(schur)
        factor = schur_factor(schur)

        def correct(inverse: VectorMap, g: Array) -> Array:
            y = inverse(g)
            fit = C @ y
            team.add_up(fit)
            with blas_threads(1):
                excess = W.T @ linalg.lu_solve(factor, fit, check_finite=False)[own]
            team.add_up(excess)
            y -= excess
            return y

        return correct

    def _room(self, entries: int) -> Compressed:
        arrays = np.empty(self.size + 1, np.int64), np.empty(entries, np.int32), np.empty(entries)
        return Compressed((self.size, self.size), *arrays)

    def _own_triangle(self) -> tuple[Compressed, Vector]:
        """With a diagonal of ones, which no sum can cancel; and its true diagonal."""
        try:
            upper = self._own.triangle()
        except MemoryError:
            upper = None
        if self._team.any(upper is None) or upper is None:
            raise MemoryError("a rank has no room for its part of A'A")
        diagonal = upper.values[upper.offsets[:-1]]
        upper.values[upper.offsets[:-1]] = 1.0
        return upper, diagonal

    def _sum_on_first(self, held: Compressed) -> Compressed:
        """By a binary tree, so in the same order in every run."""
        team, gap = self._team, 1
        while gap < team.size:
            counts = team.gather(held.nnz)
            largest = max(counts[r] + counts[r + gap] for r in range(0, team.size - gap, 2 * gap))
            self._memory.require(BYTES_PER_FORMED_ENTRY * largest, "Summing A'A")
            receives = team.rank % (2 * gap) == 0 and team.rank + gap < team.size
            other = self._room(counts[team.rank + gap] if receives else 0)
            comm = team.ready()
            if receives:
                for piece in _pieces(other):
                    comm.Recv(piece, team.rank + gap)
                held = Compressed.from_scipy(held.to_scipy() + other.to_scipy()).standard()
            elif team.rank % (2 * gap) == gap:
                for piece in _pieces(held):
                    comm.Send(piece, team.rank - gap)
                held = other
            gap *= 2
        return held

    def _form(self) -> Symmetric:
        team = self._team
        upper, diagonal = self._own_triangle()
        upper = self._sum_on_first(upper)
        entries = team.gather(upper.nnz)[0]
        if team.rank == 0:
            ordered: sparse.csr_array = upper.to_scipy()
            ordered.sort_indices()  # the diagonal comes first
            upper = Compressed.from_scipy(ordered).standard()
        else:
            upper = self._room(entries)
        comm = team.ready()
        for piece in _pieces(upper):
            comm.Bcast(piece, 0)
        team.add_up(diagonal)
        if self._damping is not None:
            diagonal += self._damping**2
        diagonal = self._pivot_diagonal(diagonal, self._squares)
        upper.values[upper.offsets[:-1]] = diagonal
        return Symmetric(upper, diagonal, upper_only=True)
