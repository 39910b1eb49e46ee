"""Factors for the other effects, once the first is eliminated.

The block of each in the Schur complement is the Laplacian of a network: firms, joined by the
workers who move between them. Where few move, that network is what slows CG, and it is far smaller
than A'A.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._direct.cholesky import Cholesky
from .._ext.operators import Diagonal, Operator
from .._ext.vectors import inner
from .._input.arguments import Resources
from .._input.matrices import scanned
from .._lazy import lazy
from .._matrix import Symmetric
from .._preconditioners import incomplete
from .._preconditioners.null_vectors import without_null_vectors
from .._problems.sources import Gram
from .._types import Vector, VectorMap
from .base import as_operator
from .column_groups import ColumnGroups
from .iterative import ICHOL_SHIFT
from .schur import SchurComplement

# An effect is to blame for slow steps if it holds this share of the search direction, and its own
# block shrinks that part this many times more than Jacobi allows for.
_BLAMED_SHARE = 0.1
_BLAMED_SLOWNESS = 2.0


class NetworkFactor(NamedTuple):
    levels: slice
    solve: VectorMap
    detail: str
    entries: float


class Network:
    least_work = 0.0  # of a factor, as far as one that was given up has shown

    def __init__(self, schur: SchurComplement, places: range, resources: Resources) -> None:
        self._schur, self._levels = schur, slice(places.start, places.stop)
        self._resources, self._threads = resources, resources.threads

    def is_to_blame(self, direction: Vector) -> bool:
        """CG's direction is rich in the slow modes. A factor speeds up only those that are slow
        within this block, and none that come from its ties to other effects."""
        schur, levels = self._schur, self._levels
        part = np.zeros(len(schur.diagonal))
        squares = inner(direction[levels], direction[levels], schur.diagonal[levels])
        if not squares > _BLAMED_SHARE * inner(direction, direction, schur.diagonal):
            return False
        part[levels] = direction[levels]
        return squares > _BLAMED_SLOWNESS * inner(part, schur.matrix.multiply(part))

    @lazy
    def gram(self) -> Gram:
        movers = self._schur.movers(range(self._levels.start, self._levels.stop))
        movers, scan = scanned("A", movers, square=False, threads=self._threads)
        return Gram(movers, scan, None, self._resources)

    @lazy
    def matrix(self) -> Symmetric:
        upper, diagonal = self.gram.triangle(), self._schur.diagonal[self._levels]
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
        return self._factor(cholesky.solve, "Cholesky", analysis.entries, cholesky.shift or 0.0)

    def randomized(self) -> NetworkFactor | None:
        if not incomplete.is_laplacian_like(self.matrix):
            return None
        # Rounding errors in the diagonal would otherwise pass for a last pivot.
        factor = incomplete.randomized_factor(self.matrix, self._threads, shift=ICHOL_SHIFT)
        solve = factor.operator(self._threads).multiply
        return self._factor(solve, "randomized Cholesky", factor.entries, ICHOL_SHIFT)

    def _factor(self, solve: VectorMap, name: str, entries: float, shift: float) -> NetworkFactor:
        solve = without_null_vectors(solve, self.matrix, shift)
        detail = f"{name} of {entries:,.0f} entries for {self.matrix.size:,} levels"
        return NetworkFactor(self._levels, solve, detail, entries)


def beside_jacobi(
    jacobi: Diagonal, factors: Sequence[NetworkFactor], groups: ColumnGroups | None
) -> Operator:
    """A factor takes Jacobi's place for all its levels, or it would magnify its null vectors."""
    weights = jacobi.entries.copy() if factors else jacobi.entries
    for factor in factors:
        weights[factor.levels] = 0.0
    rest = Diagonal(weights, jacobi.threads) if groups is None else groups.beside(weights)

    def inverse(r: Vector) -> Vector:
        z = rest.multiply(r)
        for factor in factors:
            z[factor.levels] += factor.solve(r[factor.levels])
        return z

    return as_operator(jacobi.cols, inverse) if factors else rest
