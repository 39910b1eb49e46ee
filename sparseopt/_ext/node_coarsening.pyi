from .._types import Array
from .node_level import NodeLevel

class Coarsening:
    size: int
    def __init__(self, level: NodeLevel, metric: Array) -> None: ...
    def level_below(self, level: NodeLevel) -> NodeLevel: ...
