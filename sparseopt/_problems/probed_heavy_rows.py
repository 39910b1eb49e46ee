"""Finds heavy rows from random products, where the entries are unknown or spread over ranks.

Rows are counted by the binary exponent of their length, so that ranks need share only the counts.
"""

import weakref
from typing import TYPE_CHECKING

import numpy as np

from .._ext.vectors import reciprocals
from .._lazy import lazy
from .._types import Array, Vector
from . import probing
from .base import largest_magnitude
from .heavy_rows import ALWAYS_HEAVY, GAP, WORTH_A_LOOK, HeavyRows, slices, tempering_factors

if TYPE_CHECKING:
    from .least_squares import LeastSquaresProblem

_PROBES = 8
_SECOND_ENTRY = 1e-6  # of a row with unit columns, from which it is no mere pin
# Bin k holds the sizes from 2^(k - _MIDDLE - 1) to twice that; the outermost hold all beyond.
_MIDDLE = 200
_BIN_SIZES = np.exp2(np.arange(2 * _MIDDLE + 1) - _MIDDLE - 0.5)


def _bins(sizes: Vector) -> Array:
    return (np.frexp(sizes)[1] + _MIDDLE).clip(0, 2 * _MIDDLE)


def _counts(problem: "LeastSquaresProblem", sizes: Vector, each: float = 1.0) -> Vector:
    """Of the sizes that are not zero, over all ranks."""
    own = np.bincount(_bins(sizes[sizes != 0]), minlength=len(_BIN_SIZES))
    return problem.over_rows(each * own.astype(np.float64))


def _median(counts: Vector) -> float:
    totals = np.cumsum(counts)
    return float(_BIN_SIZES[np.searchsorted(totals, totals[-1] / 2)]) if totals[-1] else 0.0


class ProbedHeavyRows(HeavyRows):
    # Lower than where the rows can be set apart or factored: it takes more rounds, but fewer steps.
    tempered_to = 1e3

    def __init__(self, problem: "LeastSquaresProblem", groups: list[Array]) -> None:
        self._problem, self._groups = weakref.proxy(problem), groups
        self.rows = np.concatenate(groups, dtype=np.int64)
        # A wide problem keeps the units of its columns, and so pins count too.
        self.is_stiff = (problem.is_wide or self.has_ties) and self.least_factor < 1

    @lazy
    def has_ties(self) -> bool:  # type: ignore[override]
        return not _are_pins(self._problem, self.rows)

    @lazy
    def _group_sizes(self) -> Vector:
        problem = self._problem
        light = _light_squares(problem, self.rows)
        scale = np.where(light > 0, reciprocals(light, of_roots=True), 0.0)
        lengths = probing.row_lengths(problem.undamped, scale, _PROBES)
        return np.square([_median(_counts(problem, lengths[group])) for group in self._groups])

    @lazy
    def sizes(self) -> Vector:  # type: ignore[override]
        return np.repeat(self._group_sizes, [len(group) for group in self._groups])

    @lazy
    def factors(self) -> Vector:  # type: ignore[override]
        return tempering_factors(self.sizes, self.tempered_to)

    @lazy
    def least_factor(self) -> float:  # type: ignore[override]
        return float(tempering_factors(self._group_sizes, self.tempered_to).min())

    @lazy
    def tempered_count(self) -> int:  # type: ignore[override]
        return int(self._problem.over_rows(np.array([1.0 * np.sum(self.factors < 1)]))[0])


def _are_pins(problem: "LeastSquaresProblem", rows: Array) -> bool:
    """A row with one entry maps all vectors of complex units to the same modulus."""
    A, unit, random = problem.undamped, np.sqrt(problem.weights.entries), np.random.default_rng(2)
    angles = random.uniform(0, 2 * np.pi, A.cols)
    turned = np.hypot(*(A.multiply(unit * part(angles))[rows] for part in (np.cos, np.sin)))
    gap = largest_magnitude(turned - np.abs(A.multiply(unit)[rows]))
    return bool(problem.over_rows(np.array([gap]), largest=True)[0] < _SECOND_ENTRY)


def _light_squares(problem: "LeastSquaresProblem", rows: Array) -> Vector:
    """Of the columns without these rows. Zero in one that has no others, since it may merely be
    in large units; its damping counts only if the rows are too few to settle all such columns."""
    A, random = problem.undamped, np.random.default_rng(1)
    squares = np.zeros(A.cols)
    for _ in range(_PROBES):
        u = random.standard_normal(A.rows)
        u[rows] = 0
        squares += A.multiply_adjoint(u) ** 2 / _PROBES
    squares = problem.over_rows(squares)
    if problem.damping is None:
        return squares
    light = squares + problem.damping**2
    own = np.count_nonzero((squares == 0) & (2 * light < problem.squared_scale))
    count = problem.over_rows(np.array([1.0 * len(rows)]))[0]
    return light if own > count else np.where(squares > 0, light, 0.0)


def probed_heavy_rows(problem: "LeastSquaresProblem") -> HeavyRows | None:
    A, ones = problem.undamped, np.ones(problem.shape[1])
    some = probing.sample(rough := probing.row_lengths(A, ones, 1))
    typical = _median(_counts(problem, some, len(rough) / max(len(some), 1)))
    longest = problem.over_rows(np.array([largest_magnitude(rough)]), largest=True)[0]
    if not WORTH_A_LOOK * typical < longest:
        return None
    lengths = probing.row_lengths(A, ones, _PROBES // 2)
    counts, bins = _counts(problem, lengths), np.where(lengths > 0, _bins(lengths), -1)
    ranges = _ranges(counts, problem.shape[1])
    groups = [np.flatnonzero((first <= bins) & (bins < end)) for first, end in ranges]
    return ProbedHeavyRows(problem, groups) if groups else None


def _ranges(counts: Vector, freedom: float) -> list[tuple[int, int]]:
    """Of bins, from the heaviest down, while their rows are fewer than the unknowns."""
    typical = _median(counts)
    heavy = np.flatnonzero((counts > 0) & (GAP * typical < _BIN_SIZES))
    sizes, ranges, end = _BIN_SIZES[heavy], [], len(counts)
    for first in heavy[sizes > GAP * np.concatenate([[0.0], sizes[:-1]])][::-1].tolist():
        most = _BIN_SIZES[heavy[heavy < end].max()]
        if (freedom := freedom - counts[first:end].sum()) < 0 and most <= ALWAYS_HEAVY * typical:
            break
        for start in _bins(np.array(slices(_BIN_SIZES[first], most))).tolist():
            ranges.append((start, end))
            end = start
    return ranges
