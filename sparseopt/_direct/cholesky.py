"""Cholesky in three separate stages: analyse, factorize, solve."""

import copy
import math
from collections.abc import Sequence

from .._blas import blas_threads, threads_for
from .._ext import symbolic
from .._ext.envelope import Envelope
from .._ext.minimum_degree import MinimumDegree
from .._ext.narrow_band import NarrowBand
from .._matrix import Symmetric
from .._types import Array
from . import band, cholmod, superlu
from .backend import Analysis, Backend
from .built_in import BuiltIn


class Cholesky:
    def __init__(self, matrix: Symmetric, bandwidth: int, threads: int) -> None:
        self.matrix, self._bandwidth, self._threads = matrix, bandwidth, threads
        self.analysis: Analysis | None = None
        self.backend: Backend | None = None
        self.shift: float | None = None  # of the factor held, relative to the diagonal
        self._ordering: MinimumDegree | None = None
        self._flops = self._entries = 0.0
        self._backend_kind = ""

    def order(
        self, flops: float = math.inf, entries: float = math.inf, work: float = math.inf
    ) -> Analysis | None:
        """Minimum degree. None if a limit is passed; a later call goes on from there."""
        if self.analysis is None:
            self._ordering = self._ordering or MinimumDegree(self.matrix.full)
            order = self._ordering.run(flops, entries, work)
            if order is not None:
                found = symbolic.analyse(self.matrix.full, order, self._ordering.shape())
                self.analysis, self._ordering = Analysis("minimum degree", *found), None
        return self.analysis

    @property
    def entries_so_far(self) -> float:
        return 0.0 if self._ordering is None else self._ordering.entries

    def dissect(self) -> None:
        """Try nested dissection, and keep the cheaper order."""
        order = cholmod.nested_dissection(self.matrix)
        if order is not None:
            analysis = Analysis("nested dissection", *symbolic.analyse(self.matrix.full, order))
            if self.analysis is None or analysis.flops < self.analysis.flops:
                self.analysis, self._ordering = analysis, None
                self.backend = self.shift = None

    def prepare(self, backend: str) -> None:
        """Set up "narrow band", "envelope", "LAPACK", "CHOLMOD", "SuperLU" or "built-in"."""
        if self.backend is not None and backend == self._backend_kind:
            return
        self.backend, self.shift, self._backend_kind = None, None, backend
        self._flops = self._entries = 0.0  # for the BLAS
        if backend == "narrow band":
            self.backend = NarrowBand(self.matrix, self._bandwidth)
            return
        if backend == "envelope":
            self.backend = Envelope(self.matrix)
            return
        if backend == "LAPACK":
            self._flops = band.flops(self.matrix.size, self._bandwidth)
            self._entries = band.entries(self.matrix.size, self._bandwidth)
            self.backend = band.Band(self.matrix, self._bandwidth)
            return
        analysis = self.order()
        assert analysis is not None
        self._flops, self._entries = analysis.flops, analysis.entries
        if backend == "CHOLMOD":
            self.backend = cholmod.Cholmod(self.matrix, analysis)
        elif backend == "SuperLU":
            self.backend = superlu.SymmetricLU(self.matrix, analysis)
        else:
            self.backend = BuiltIn(self.matrix, analysis, self._threads)

    def renew(self, matrix: Symmetric) -> None:
        """Take new values on the same pattern, keeping the analysis."""
        self.matrix, self.shift = matrix, None
        if isinstance(self.backend, BuiltIn):
            self.backend.matrix = matrix
        elif isinstance(self.backend, cholmod.Cholmod):
            self.backend = self.backend.for_values(matrix)
        else:
            self.backend = None
            self.prepare(self._backend_kind)

    def for_values(self, matrix: Symmetric, bandwidth: int) -> "Cholesky":
        """As `renew`, but this factor stays as it is."""
        new = copy.copy(self)
        new.matrix, new._bandwidth, new.shift, new.backend = matrix, bandwidth, None, None
        if isinstance(self.backend, BuiltIn | cholmod.Cholmod):
            new.backend = self.backend.for_values(matrix)
        return new

    @property
    def backend_name(self) -> str:
        assert self.backend is not None
        return self.backend.name

    def factorize(self, shifts: Sequence[float]) -> bool:
        """Factor with the first shift that leaves the matrix positive definite."""
        assert self.backend is not None
        if self.shift in shifts:
            return True
        self.shift = None
        threads = threads_for(self._flops, self._threads) if self.backend.uses_blas_threads else 1
        with blas_threads(threads, self._flops):
            self.shift = next(filter(self.backend.factorize, shifts), None)
        return self.shift is not None

    def solve(self, b: Array) -> Array:
        """For a vector, or for each row of a matrix."""
        assert self.backend is not None
        if not self._entries:
            return self.backend.solve(b)
        with blas_threads(1, 4 * self._entries * (len(b) if b.ndim == 2 else 1)):
            return self.backend.solve(b)
