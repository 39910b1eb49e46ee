"""Multigrid by aggregation, for matrices whose smooth errors are nearly constant.

Constants on aggregates correct too little, and one cycle B of the next level is too inexact. So
that level is visited twice, which makes it w (1 + g - g B A) B, a polynomial in B A.
The eigenvalues of B A then stay below `_LARGEST_EIGENVALUE` at every level. As that is less than
1 + 1 / g, the cycle is a fixed positive definite operator, which any recurrence can use.
For an unsymmetric matrix there is no such bound.
"""

from .._ext.aggregation import Graph
from .._ext.cycle import Cycle, Stage
from .._ext.smoothing_level import Level
from .._matrix import Compressed, Symmetric
from .._types import Vector

_RESTART = 3.0  # g
_TWO_WAY_RESTART = 1.5  # a larger one would magnify complex eigenvalues
_LARGEST_EIGENVALUE = 1.2

# A level is visited twice if all its visits then cost less than this power of the finest level.
_DECAY = 0.75
_STALLED_FROM = 0.9  # of the vertices left by a coarsening
_MOST_LEVELS = 30


def multigrid_cycle(matrix: Symmetric, threads: int) -> Cycle:
    return _cycle(Graph(matrix.full, matrix.diagonal, threads), threads, _RESTART)


def two_way_cycle(
    matrix: Compressed, mirror: Compressed, diagonal: Vector, threads: int, *, by_columns: bool
) -> Cycle:
    """For an unsymmetric matrix, whose transpose `mirror` has the same pattern. The diagonal
    dominates its rows, or else its columns."""
    own, other = (mirror, matrix) if by_columns else (matrix, mirror)
    graph = Graph(own, diagonal, threads, other.values)
    return _cycle(graph, threads, _TWO_WAY_RESTART, transposed=by_columns)


def is_worth_a_level(coarse_size: int, size: int, depth: int) -> bool:
    return 0 < coarse_size < _STALLED_FROM * size and depth < _MOST_LEVELS


def schedule(works: list[int], g: float = _RESTART) -> list[tuple[float, float]]:
    """The weight and the restart of levels with this work."""
    w = _LARGEST_EIGENVALUE * 4 * g / (1 + g) ** 2
    stages, visits, allowance = [(1.0, 0.0)], 1, float(works[0])
    for work in works[1:]:
        allowance *= _DECAY
        is_repeated = 2 * visits * work <= allowance
        stages.append((w, g) if is_repeated else (1.0, 0.0))
        visits *= 1 + is_repeated
    return stages


def _cycle(graph: Graph, threads: int, g: float, *, transposed: bool = False) -> Cycle:
    levels, owners = [], []
    while True:
        levels.append(level := Level(graph, transposed))
        graph, places = graph.coarsened()
        owners.append(places)
        if not is_worth_a_level(graph.size - graph.sinks, level.size, len(levels)):
            break
    visits = schedule([level.work for level in levels], g)
    visits[0] = levels[0].scale, 0.0
    stages = [Stage(levels[k], owners[k], *visit) for k, visit in enumerate(visits)]
    return Cycle(stages, graph.size, threads)
