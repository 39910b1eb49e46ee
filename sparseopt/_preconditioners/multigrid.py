"""Multigrid by aggregation, for matrices whose smooth errors are nearly constant.

Constants on aggregates correct too little, and one cycle B of the next level is too inexact. So
that level is visited twice, which makes it w (1 + g - g B A) B, a polynomial in B A.
The eigenvalues of B A then stay below `_LARGEST_EIGENVALUE` at every level. As that is less than
1 + 1 / g, the cycle is a fixed positive definite operator, which any recurrence can use.
For an unsymmetric matrix there is no such bound.
"""

import numpy as np

from .._ext.aggregation import Graph
from .._ext.cycle import Cycle, Stage
from .._ext.field_blocks import within_labels
from .._ext.smoothing_level import Level
from .._matrix import Compressed, Symmetric
from .._types import Array, Vector

_RESTART = 3.0  # g
_TWO_WAY_RESTART = 1.5  # a larger one would magnify complex eigenvalues
_LARGEST_EIGENVALUE = 1.2

# A level is visited twice if all its visits then cost less than this power of the finest level.
_DECAY = 0.75
_STALLED_FROM = 0.9  # of the vertices left by a coarsening
_MOST_LEVELS = 30


def multigrid_cycle(matrix: Symmetric, threads: int, fields: Array | None = None) -> Cycle:
    """Entries that couple different `fields` are left out. For a solid that is held in place and
    not slender, Korn's inequality bounds what that loses."""
    stored = matrix.full
    if fields is not None:
        stored = Compressed(stored.shape, *within_labels(stored, fields.astype(np.uint8), threads))
    return _cycle(Graph(stored, matrix.diagonal, threads), threads, _RESTART)


def two_way_cycle(
    matrix: Compressed, mirror: Compressed, diagonal: Vector, threads: int, *, by_columns: bool
) -> Cycle:
    """For an unsymmetric matrix, whose transpose `mirror` has the same pattern. The diagonal
    dominates its rows, or else its columns."""
    own, other = (mirror, matrix) if by_columns else (matrix, mirror)
    graph = Graph(own, diagonal, threads, other.values)
    return _cycle(graph, threads, _TWO_WAY_RESTART, transposed=by_columns)


def _cycle(graph: Graph, threads: int, g: float, *, transposed: bool = False) -> Cycle:
    w = _LARGEST_EIGENVALUE * 4 * g / (1 + g) ** 2
    level = Level(graph, transposed)
    stages: list[Stage] = []
    weight, restart, visits, allowance = level.scale, 0.0, 1, float(level.work)
    while True:
        graph, owners = graph.coarsened()
        stages.append(Stage(level, owners, weight, restart))
        if not 0 < graph.size - graph.sinks < _STALLED_FROM * level.size:
            break
        if len(stages) == _MOST_LEVELS:
            break
        level, allowance = Level(graph, transposed), _DECAY * allowance
        weight, restart = 1.0, 0.0
        if 2 * visits * level.work <= allowance:
            weight, restart, visits = w, g, 2 * visits
    return Cycle(stages, graph.size, threads)
