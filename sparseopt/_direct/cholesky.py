"""Cholesky in three separate stages: analyse, factorize, solve."""

import copy
import math

import numpy as np

from .._ext import symbolic
from .._ext.envelope import Envelope
from .._ext.minimum_degree import MinimumDegree
from .._ext.narrow_band import NarrowBand
from .._ext.up_looking import UpLooking
from .._matrix import Symmetric
from .._types import Array
from . import band, cholmod, superlu
from .backend import Analysis, Factor
from .built_in import BuiltIn


class Cholesky(Factor):
    def __init__(self, matrix: Symmetric, bandwidth: int, threads: int) -> None:
        super().__init__(None, threads)
        self.matrix, self._bandwidth = matrix, bandwidth
        self.analysis: Analysis | None = None
        self._ordering: MinimumDegree | None = None
        self._backend_kind = ""

    def order(
        self, flops: float = math.inf, entries: float = math.inf, work: float = math.inf
    ) -> Analysis | None:
        """Minimum degree. None if a limit is passed; a later call goes on from there."""
        if self.analysis is None:
            self._ordering = self._ordering or MinimumDegree(self.matrix.full, self._threads)
            order = self._ordering.run(flops, entries, work)
            if order is not None:
                found = symbolic.analyse(self.matrix.full, order, self._ordering.shape())
                self.analysis, self._ordering = Analysis("minimum degree", *found), None
        return self.analysis

    @property
    def entries_so_far(self) -> float:
        return 0.0 if self._ordering is None else self._ordering.entries

    @property
    def ordering_was_only_slow(self) -> bool:
        return self._ordering is not None and self._ordering.was_only_slow

    def try_levels(self, flops: float) -> None:
        """Take a breadth-first order if it needs fewer. Minimum degree misses that a graph is long
        and thin where its least degrees lie along it, as in many smooth series."""
        levels, hubs = self.matrix.levels, self.matrix.hubs
        if self.matrix.size * float(levels.widest) ** 2 < flops:
            order = levels.order[np.argsort(hubs[levels.order], kind="stable")]
            self._take_if_cheaper("breadth-first levels", order, flops)

    def dissect(self) -> None:
        """Try nested dissection, and keep the cheaper order."""
        order = cholmod.nested_dissection(self.matrix)
        if order is not None:
            flops = math.inf if self.analysis is None else self.analysis.flops
            self._take_if_cheaper("nested dissection", order, flops)

    def _take_if_cheaper(self, name: str, order: Array, flops: float) -> None:
        analysis = Analysis(name, *symbolic.analyse(self.matrix.full, order))
        if analysis.flops < flops:
            self.analysis, self._ordering = analysis, None
            self.backend = self.shift = None

    def prepare(self, backend: str) -> None:
        """Set up "narrow band", "envelope" or "LAPACK", which keep the matrix's own order; or
        "up-looking", "built-in", "CHOLMOD" or "SuperLU"."""
        if self.backend is not None and backend == self._backend_kind:
            return
        self.backend, self.shift, self._backend_kind = None, None, backend
        self._flops = self._entries = 0.0
        if backend == "narrow band":
            self.backend = NarrowBand(self.matrix, self._bandwidth)
            return
        if backend == "envelope":
            self.backend = Envelope(self.matrix.stored, self.matrix.scale)
            return
        if backend == "LAPACK":
            self._flops = band.flops(self.matrix.size, self._bandwidth)
            self._entries = band.entries(self.matrix.size, self._bandwidth)
            self.backend = band.Band(self.matrix, self._bandwidth)
            return
        analysis = self.order()
        assert analysis is not None
        if backend == "up-looking":
            self.backend = UpLooking(self.matrix, analysis)
            return
        if backend == "built-in":
            self.backend = BuiltIn(self.matrix, analysis, self._threads)
            return
        self._flops, self._entries = analysis.flops, analysis.entries
        library = cholmod.Cholmod if backend == "CHOLMOD" else superlu.SymmetricLU
        self.backend = library(self.matrix, analysis)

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
