"""Incomplete Cholesky factors of a symmetric matrix."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from .._ext import domains, randomized
from .._ext.column_runs import in_runs
from .._ext.incomplete import LeftLooking
from .._ext.locality import misses_the_cache
from .._ext.minimum_degree import MinimumDegree
from .._ext.triangular import TriangularSolver
from .._matrix import Symmetric
from .._types import Array
from .fields import Fields, are_scattered

MESH_SPREAD = 0.4  # of the degrees; a Delaunay mesh of random points has half of that
DEFAULT_DROP = 1e-3
_FIRST_SHIFT = 1e-3
_SHARED_FROM = 500_000  # entries; with fewer, a second thread does not repay a renumbering
_UNKNOWNS_PER_DOMAIN = 10_000

_RUNS_FROM = 5_000  # columns; the processor learns the lengths of fewer by heart
_SHORT_COLUMNS = 12
_RAGGED_SHARE = 0.2

# Below this the clique of a vertex is small enough to keep whole.
_RANDOMIZED_FROM = 2_000


@dataclass(frozen=True)
class IncompleteFactor:
    variant: str
    shift: float
    segments: list[tuple[Array, ...]]
    size: int

    def operator(self, threads: int) -> TriangularSolver:
        return TriangularSolver(self.size, self.segments, threads)

    @property
    def entries(self) -> int:
        return self.size + sum(len(segment[3]) for segment in self.segments)


def is_laplacian_like(matrix: Symmetric) -> bool:
    """Whether the matrix is large and, hubs apart, diagonally dominant in nearly every row."""
    if matrix.size < _RANDOMIZED_FROM or 2 * matrix.entries >= 2**31:
        return False
    # Data stored to five digits may miss dominance by that much.
    return randomized.is_nearly_dominant(matrix.full, matrix.diagonal, matrix.hubs, 1e-4, 10)


def _is_long(matrix: Symmetric) -> bool:
    """Whether its graph has many breadth-first levels, none of them wide."""
    return matrix.levels.widest < matrix.size / 10


def has_depth(matrix: Symmetric) -> bool:
    """Whether it can be cut in two along a breadth-first level, as even a small solid mesh can."""
    return matrix.levels.widest < matrix.size / 4


def local_order(
    matrix: Symmetric, fields: Fields | None = None, *, to_share: bool = False
) -> Array | None:
    """An order that keeps neighbours close, if the given one does not and the graph allows it.
    It interleaves the fields. For threads `to_share` a sweep, even runs of neighbours that suit
    the cache must not lie far apart."""
    fields = fields or Fields()
    if to_share and matrix.full.nnz >= _SHARED_FROM and are_scattered(matrix.full, fields):
        is_worth_it = has_depth(matrix)
    elif fields.number == 1:
        is_worth_it = misses_the_cache(matrix.full) and _is_long(matrix)
    else:
        is_worth_it = are_scattered(matrix.full, fields) and _is_long(matrix)
    if not is_worth_it:
        return None
    order, size = matrix.levels.order, matrix.size
    if fields.number == 1:
        return order
    return fields.unknowns_at(fields.nodes_of(order[fields.of(order, size) == 0], size), size)


def _domains(matrix: Symmetric, ignored: Array, threads: int) -> tuple[Array, int] | None:
    parts = min(threads, matrix.size // _UNKNOWNS_PER_DOMAIN)
    borders = matrix.size / 8, matrix.size / 4
    domain = domains.split(matrix.full, ignored, parts, *borders) if parts > 1 else None
    return None if domain is None else (domain, parts)


def _groups(order: Array, split: tuple[Array, int] | None) -> list[Array]:
    """`order` sorted into the interior of each domain, then the border."""
    if split is None:
        return [order]
    domain = split[0][order]
    return [order[domain == part] for part in range(split[1] + 1)]


def randomized_factor(
    matrix: Symmetric, threads: int, seed: int = 0, *, shift: float = 0.0
) -> IncompleteFactor:
    hubs = matrix.hubs
    groups = _groups(np.arange(matrix.size, dtype=np.int32), _domains(matrix, hubs, threads))
    diagonal = (1 + shift) * matrix.diagonal if shift else matrix.diagonal
    segments = randomized.factor(matrix.full, diagonal, hubs, groups, seed)
    return IncompleteFactor("randomized", shift, segments, matrix.size)


def default_fill(matrix: Symmetric) -> int:
    return max(5, min(20, matrix.entries // max(matrix.size, 1)))


def _order(matrix: Symmetric, ordering: str) -> Array:
    if ordering == "amd":
        order = MinimumDegree(matrix.full).run(math.inf, math.inf, math.inf)
        assert order is not None
        return order
    if ordering == "rcm":
        order = csgraph.reverse_cuthill_mckee(matrix.full.to_scipy(), symmetric_mode=True)
        return np.ascontiguousarray(order, np.int32)
    if ordering == "degree":
        return np.argsort(np.diff(matrix.full.offsets), kind="stable").astype(np.int32)
    return np.arange(matrix.size, dtype=np.int32)


def _suitable_ordering(matrix: Symmetric) -> str:
    """Uneven degrees: lowest first, which eliminates a large diagonal block exactly. Otherwise
    the given order if it keeps neighbours close, and reverse Cuthill-McKee if some order can."""
    if matrix.degree_spread > 1:
        return "degree"
    full = matrix.full
    sample = np.arange(0, full.nnz, full.nnz // 1000 + 1)
    rows = np.searchsorted(full.offsets, sample, side="right") - 1
    distance = np.abs(full.columns[sample] - rows).sum() / max(len(sample), 1)
    if distance <= matrix.size / 20:
        return "natural"
    return "degree" if matrix.degree_spread > MESH_SPREAD and not _is_long(matrix) else "rcm"


def _is_ragged(lengths: Array) -> bool:
    """Whether the columns are short, and often differ in length from the one before."""
    if len(lengths) < _RUNS_FROM or lengths.mean() > _SHORT_COLUMNS:
        return False
    return bool(np.mean(lengths[1:] != lengths[:-1]) > _RAGGED_SHARE)


def threshold_factor(
    matrix: Symmetric,
    threads: int,
    *,
    fill: int | None,
    drop: float = DEFAULT_DROP,
    ordering: str = "auto",
    shift: float = 0.0,
    largest_shift: float = math.inf,
    compact: bool = True,
) -> IncompleteFactor:
    """Limited-memory factor, or IC(0) if `fill` is None. `compact` stores it in float32."""
    n = matrix.size
    split = None
    if ordering == "auto":
        ordering = _suitable_ordering(matrix)
        split = _domains(matrix, np.zeros(n, bool), threads) if ordering != "degree" else None
    groups = _groups(_order(matrix, ordering), split)
    most_fill = -1 if fill is None else min(fill, n)
    elimination = LeftLooking(matrix.full, matrix.scale, groups, most_fill, drop)
    # A large enough shift makes the scaled matrix diagonally dominant, so this ends.
    while not elimination.run(shift):
        shift = max(4 * shift, _FIRST_SHIFT)
        if shift == math.inf:
            raise np.linalg.LinAlgError("A's entries are too far above its diagonal to factor")
        if shift > largest_shift:
            raise np.linalg.LinAlgError("it needs a shift that would swamp the light rows")
    fits_single = not n or matrix.scale.max() < 1e25 * matrix.scale.min()
    segments = elimination.finish(compact and fits_single)
    del elimination
    if compact and fits_single:
        segments = [in_runs(part, n) if _is_ragged(part[1]) else part for part in segments]
    return IncompleteFactor("ic0" if fill is None else "threshold", shift, segments, n)
