"""Test problems of any size, for examples, tests and benchmarks.

The least-squares makers return ``(A, b)``, where ``b`` is a signal in the range of ``A`` plus
noise, so that an overdetermined problem is inconsistent. The Poisson makers return a symmetric
positive definite matrix. Every matrix is a float64 ``csr_array`` with sorted indices and no
duplicates, with 32-bit indices where they fit. The same arguments give the same problem.
"""

from __future__ import annotations

import operator
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

__all__ = [
    "gradient_2d",
    "gradient_3d",
    "gradient_dense_rows",
    "panel",
    "poisson_2d",
    "poisson_3d",
    "random_tall",
    "spline_fit",
    "tomography",
]

_Floats: TypeAlias = NDArray[np.float64]
_Integers: TypeAlias = NDArray[np.integer[Any]]
_Problem: TypeAlias = tuple[sp.csr_array, _Floats]

_NOISE = 0.1
_YEARS = 8
_WORKERS_PER_FIRM = 10


def gradient_2d(side: int, *, seed: int = 0) -> _Problem:
    """Recover a field on a square grid from weighted differences between neighbours.

    ``A`` is ``2 side (side - 1)`` by ``side**2``. A row holds ``-w`` and ``w``, with ``w``
    log-uniform between 0.1 and 10. The constant vectors are its null space.
    """
    rng = np.random.default_rng(seed)
    return _observe(_gradient(_size("side", side, 2), 2, rng), rng)


def gradient_3d(side: int, *, seed: int = 0) -> _Problem:
    """Recover a field on a cubic grid from differences weighted as in `gradient_2d`.

    ``A`` is ``3 side**2 (side - 1)`` by ``side**3``. The constant vectors are its null space.
    """
    rng = np.random.default_rng(seed)
    return _observe(_gradient(_size("side", side, 2), 3, rng), rng)


def gradient_dense_rows(side: int, *, dense_rows: int = 5, seed: int = 0) -> _Problem:
    """The matrix of `gradient_2d` followed by ``dense_rows`` full rows, which make ``A'A`` dense.

    Each added row is a random measurement of the whole field, with standard normal entries.
    """
    side, dense_rows = _size("side", side, 2), _size("dense_rows", dense_rows, 0)
    rng = np.random.default_rng(seed)
    sparse = _gradient(side, 2, rng)
    dense = sp.csr_array(rng.standard_normal((dense_rows, side * side)))
    return _observe(_canonical(sp.vstack([sparse, dense], format="csr")), rng)


def panel(
    workers: int, *, mobility: Literal["global", "local"] = "global", seed: int = 0
) -> _Problem:
    """Regress eight years of wages on worker, firm and year effects.

    There is a row for each worker and year, holding three ones. The columns are the workers,
    then ``ceil(workers / 10)`` firms, then the years. At least two columns are redundant.

    With ``mobility="global"`` a worker moves in one year out of five, to any firm: the problem is
    well conditioned, but its Cholesky factor fills. With ``"local"`` a worker moves in one year
    out of twenty, at most five places along a ring of firms: the factor is sparse, but plain
    iterations crawl. The two have the same shape and number of nonzeros.
    """
    workers = _size("workers", workers, 1)
    if mobility not in ("global", "local"):
        raise ValueError(f"mobility must be 'global' or 'local', not {mobility!r}")
    rng = np.random.default_rng(seed)
    firms = -(-workers // _WORKERS_PER_FIRM)
    shape = (workers, _YEARS)
    if mobility == "global":
        moves = rng.integers(firms, size=shape) * (rng.random(shape) < 0.2)
    else:
        moves = rng.integers(1, 6, size=shape) * rng.choice([-1, 1], size=shape)
        moves *= rng.random(shape) < 0.05
    moves[:, 0] = rng.permutation(workers) % firms  # every firm starts with staff

    columns = np.empty((*shape, 3), dtype=np.int64)
    columns[..., 0] = np.arange(workers)[:, None]
    columns[..., 1] = workers + moves.cumsum(axis=1) % firms
    columns[..., 2] = workers + firms + np.arange(_YEARS)
    A = _from_rows(np.ones(columns.size), columns.reshape(-1, 3), workers + firms + _YEARS)
    return _observe(A, rng)


def random_tall(rows: int, cols: int, *, per_row: int = 10, seed: int = 0) -> _Problem:
    """A regression with ``per_row`` normal entries at random places in each row.

    The columns are in mixed units, log-uniform between 1e-3 and 1e3. With many more rows than
    columns, scaling the columns makes the problem well conditioned.
    """
    per_row = _size("per_row", per_row, 1)
    cols = _size("cols", cols, 1)
    rows = _size("rows", rows, cols)
    if per_row > cols:
        raise ValueError(f"per_row must be at most cols ({cols}), not {per_row}")
    rng = np.random.default_rng(seed)
    columns: _Integers
    # Adding 0, 1, 2, ... to sorted draws makes them distinct.
    columns = rng.integers(cols - per_row + 1, size=(rows, per_row), dtype=_index_type(cols))
    columns.sort(axis=1)
    columns += np.arange(per_row, dtype=columns.dtype)
    units = 10.0 ** rng.uniform(-3, 3, cols)
    values = rng.standard_normal(columns.shape)
    values *= units[columns]
    A = _from_rows(values, columns, cols)
    return _observe(A, rng, rng.standard_normal(cols) / units)


def spline_fit(points: int, knots: int, *, seed: int = 0) -> _Problem:
    """Fit a bicubic spline surface to clustered points in the unit square.

    The unknowns are the ``knots**2`` coefficients of a uniform B-spline basis. The first
    ``points`` rows evaluate the surface. The other ``2 knots (knots - 2)`` rows, whose right-hand
    side is zero, lightly penalise second differences and so fix the surface between the clusters.
    """
    points, knots = _size("points", points, 1), _size("knots", knots, 4)
    rng = np.random.default_rng(seed)
    centres = rng.random((2, 20))
    cluster = rng.integers(centres.shape[1], size=points)
    u, v = (centres[:, cluster] + 0.05 * rng.standard_normal((2, points))) % 1.0

    (u_index, u_basis), (v_index, v_basis) = _cubic_basis(u, knots), _cubic_basis(v, knots)
    columns = (knots * u_index[:, :, None] + v_index[:, None, :]).reshape(points, 16)
    fit = _from_rows(u_basis[:, :, None] * v_basis[:, None, :], columns, knots * knots)
    triples = _stencils(knots, 2, 3)
    bend = _from_rows(np.tile([0.01, -0.02, 0.01], len(triples)), triples, knots * knots)

    heights = np.sin(6 * u) * np.cos(4 * v) + _NOISE * rng.standard_normal(points)
    b = np.concatenate([heights, np.zeros(len(triples))])
    return _canonical(sp.vstack([fit, bend], format="csr")), b


def tomography(side: int, *, angles: int | None = None, seed: int = 0) -> _Problem:
    """Reconstruct a ``side`` by ``side`` image of unit pixels from parallel-beam line integrals.

    An entry is the length of a ray inside a pixel, so ``A`` is ``angles * side`` by ``side**2``
    with about ``side`` entries a row; `angles` is ``2 side`` by default. Row ``k side + j`` is the
    line ``x cos(t) + y sin(t) = s`` about the centre of the image, with
    ``t = pi (k + 1/2) / angles`` and ``s = j - (side - 1) / 2``.
    """
    side = _size("side", side, 2)
    count = 2 * side if angles is None else _size("angles", angles, 1)
    views = [_projection(side, np.pi * (k + 0.5) / count) for k in range(count)]
    A = _canonical(sp.vstack(views, format="csr"))
    x, y = (np.indices((side, side)).reshape(2, -1) + 0.5) / side - 0.5
    image = 1.0 * (np.hypot(x, 1.2 * y) < 0.45) - 0.5 * (np.hypot(x - 0.1, y + 0.1) < 0.15)
    return _observe(A, np.random.default_rng(seed), image)


def poisson_2d(side: int) -> sp.csr_array:
    """The five-point Laplacian with zero boundary values: order ``side**2``, diagonal 4."""
    return _poisson(_size("side", side, 1), 2)


def poisson_3d(side: int) -> sp.csr_array:
    """The seven-point Laplacian with zero boundary values: order ``side**3``, diagonal 6."""
    return _poisson(_size("side", side, 1), 3)


def _size(name: str, value: int, least: int) -> int:
    try:
        size = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, not {value!r}") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, not {size}")
    return size


def _index_type(largest: int) -> type[np.int32] | type[np.int64]:
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64


def _canonical(A: sp.csr_array) -> sp.csr_array:
    A.sum_duplicates()
    index = _index_type(max(A.nnz, *A.shape))
    arrays = (A.data, A.indices.astype(index, copy=False), A.indptr.astype(index, copy=False))
    return sp.csr_array(arrays, shape=A.shape)


def _from_rows(values: _Floats, columns: _Integers, cols: int) -> sp.csr_array:
    """The matrix whose row i has its entries at ``columns[i]``, which must ascend."""
    rows, per_row = columns.shape
    index = _index_type(max(columns.size, cols))
    starts = per_row * np.arange(rows + 1, dtype=index)
    arrays = (values.ravel(), columns.astype(index, copy=False).ravel(), starts)
    return sp.csr_array(arrays, shape=(rows, cols))


def _observe(A: sp.csr_array, rng: np.random.Generator, truth: _Floats | None = None) -> _Problem:
    if truth is None:
        truth = rng.standard_normal(A.shape[1])
    return A, A @ truth + _NOISE * rng.standard_normal(A.shape[0])


def _stencils(side: int, dims: int, length: int) -> _Integers:
    """Every run of ``length`` consecutive grid points along an axis, one run a row."""
    grid = np.arange(side**dims).reshape((side,) * dims)
    windows = np.lib.stride_tricks.sliding_window_view
    return np.concatenate([windows(grid, length, axis).reshape(-1, length) for axis in range(dims)])


def _gradient(side: int, dims: int, rng: np.random.Generator) -> sp.csr_array:
    edges = _stencils(side, dims, 2)
    weights = 10.0 ** rng.uniform(-1, 1, len(edges))
    return _from_rows(np.outer(weights, [-1.0, 1.0]), edges, side**dims)


def _cubic_basis(positions: _Floats, knots: int) -> tuple[_Integers, _Floats]:
    """Indices and values of the four cubic B-splines that cover each position in [0, 1]."""
    scaled = positions * (knots - 3)
    cell = np.minimum(scaled.astype(np.int64), knots - 4)
    t = scaled - cell
    s = 1 - t
    values = np.stack([s**3, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t**3], axis=1)
    return cell[:, None] + np.arange(4), values / 6


def _projection(side: int, angle: float) -> sp.csr_array:
    """Ray lengths for one angle, which must not be a multiple of pi / 2."""
    cos, sin = np.cos(angle), np.sin(angle)
    offsets = (np.arange(side) - (side - 1) / 2)[:, None]
    lines = np.arange(side + 1) - side / 2
    # A ray is (s cos - t sin, s sin + t cos). Between two crossings it stays in one pixel.
    crossings = np.hstack([(offsets * cos - lines) / sin, (lines - offsets * sin) / cos])
    crossings.sort(axis=1)
    lengths = np.diff(crossings, axis=1)
    middle = crossings[:, :-1] + lengths / 2
    i = np.floor(offsets * cos - middle * sin + side / 2).astype(np.int64)
    j = np.floor(offsets * sin + middle * cos + side / 2).astype(np.int64)
    inside = (np.minimum(i, j) >= 0) & (np.maximum(i, j) < side) & (lengths > 1e-12)
    places = (np.nonzero(inside)[0], (i * side + j)[inside])
    return _canonical(sp.csr_array((lengths[inside], places), shape=(side, side * side)))


def _poisson(side: int, dims: int) -> sp.csr_array:
    n = side**dims
    point = np.arange(n, dtype=_index_type((2 * dims + 1) * n))
    strides = [side**axis for axis in range(dims)]
    offsets = np.array([-s for s in reversed(strides)] + [0] + strides, dtype=point.dtype)
    present = np.ones((n, len(offsets)), dtype=bool)
    for axis, stride in enumerate(strides):
        coordinate = point // stride % side
        present[:, dims - 1 - axis] = coordinate > 0
        present[:, dims + 1 + axis] = coordinate < side - 1
    stencil = np.full(len(offsets), -1.0)
    stencil[dims] = 2 * dims
    starts = np.zeros(n + 1, dtype=point.dtype)
    np.cumsum(present.sum(axis=1), out=starts[1:])
    values = np.broadcast_to(stencil, present.shape)[present]
    return _canonical(sp.csr_array((values, (point[:, None] + offsets)[present], starts), (n, n)))
