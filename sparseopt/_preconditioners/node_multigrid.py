"""Multigrid by aggregation for coupled fields, such as the components of a flow or a position.

The unknowns of a node are relaxed together, and coarse levels keep all that couples them. A node
takes its aggregate's correction only along the directions that its own data leave free. The
levels are visited as in `multigrid`.
"""

from .._ext.node_coarsening import Coarsening
from .._ext.node_cycle import NodeCycle
from .._ext.node_rows import finest_level
from .._matrix import Symmetric
from .fields import inverse_root
from .multigrid import is_worth_a_level, schedule


def node_cycle(matrix: Symmetric, fields: int, is_interleaved: bool, threads: int) -> NodeCycle:
    level = finest_level(matrix.full, matrix.diagonal, fields, is_interleaved, threads)
    R = inverse_root(level.total_ties)  # so that no field's units or direction decide the pairs
    levels, coarsenings, metric = [level], [], R @ R.T
    while is_worth_a_level((pairs := Coarsening(level, metric)).size, level.size, len(levels)):
        coarsenings.append(pairs)
        levels.append(level := pairs.level_below(level))
    visits = schedule([level.work for level in levels])
    return NodeCycle(levels, coarsenings, visits, is_interleaved)
