"""A factor for the second effect, once the first is eliminated.

Its block of the Schur complement is the Laplacian of a network: firms, joined by the workers who
move between them. Where few move, that network is what slows CG, and it is far smaller than A'A.
"""

from typing import NamedTuple

import numpy as np

from .._direct.cholesky import Cholesky
from .._ext.operators import Operator
from .._input.arguments import Resources
from .._input.matrices import scanned
from .._lazy import lazy
from .._matrix import Symmetric
from .._preconditioners import incomplete
from .._problems.sources import Gram
from .._types import Vector, VectorMap
from .absorption import Absorption
from .base import as_operator
from .iterative import ICHOL_SHIFT


class NetworkFactor(NamedTuple):
    M: Operator
    detail: str
    entries: float


class Network:
    def __init__(self, absorption: Absorption, effect: range, resources: Resources) -> None:
        first = absorption.place(effect.start)
        effect = range(first, first + len(effect))
        self._absorption, self._levels = absorption, slice(effect.start, effect.stop)
        self._threads = resources.threads
        movers, scan = scanned("A", absorption.movers(effect), square=False, threads=self._threads)
        self.gram = Gram(movers, scan, None, resources)

    @lazy
    def matrix(self) -> Symmetric:
        upper, diagonal = self.gram.triangle(), self._absorption.diagonal[self._levels]
        np.negative(upper.values, out=upper.values)
        upper.values[upper.offsets[:-1]] = diagonal
        return Symmetric(upper, diagonal, upper_only=True, threads=self._threads)

    def complete(self, flops: float, entries: float, visits: float) -> NetworkFactor | None:
        """None if the factor or its ordering would pass these limits."""
        cholesky = Cholesky(self.matrix, self.gram.bandwidth, self._threads)
        if (analysis := cholesky.order(flops, entries, visits)) is None:
            return None
        cholesky.prepare("built-in")
        if not cholesky.factorize((ICHOL_SHIFT, 1e3 * ICHOL_SHIFT)):
            return None
        return self._beside_jacobi(cholesky.solve, "Cholesky", analysis.entries)

    def randomized(self) -> NetworkFactor | None:
        if not incomplete.is_laplacian_like(self.matrix):
            return None
        # Rounding errors in the diagonal would otherwise pass for a last pivot.
        factor = incomplete.randomized_factor(self.matrix, self._threads, shift=ICHOL_SHIFT)
        solve = factor.operator(self._threads).multiply
        return self._beside_jacobi(solve, "randomized Cholesky", factor.entries)

    def _beside_jacobi(self, solve: VectorMap, name: str, entries: float) -> NetworkFactor:
        jacobi, levels = self._absorption.jacobi, self._levels

        def inverse(r: Vector) -> Vector:
            z = jacobi.multiply(r)
            z[levels] = solve(r[levels])
            return z

        detail = f"{name} of {entries:,.0f} entries for {self.matrix.size:,} levels"
        return NetworkFactor(as_operator(jacobi.cols, inverse), detail, entries)
