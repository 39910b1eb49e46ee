from .node_coarsening import Coarsening
from .node_level import NodeLevel
from .operators import Operator

class NodeCycle(Operator):
    depth: int
    nonzeros: int
    unresolved: int
    faint: int
    def __init__(
        self,
        levels: list[NodeLevel],
        coarsenings: list[Coarsening],
        schedule: list[tuple[float, float]],
        is_interleaved: bool,
    ) -> None: ...
