from .._types import Array, Vector
from .grid_halving import Halving
from .grid_stencil import Stencil
from .operators import Operator

class GridLevel:
    def __init__(
        self,
        A: Stencil,
        scale: float,
        steps: Vector,
        halvings: list[Halving],
        freedom: Vector | None,
    ) -> None: ...

class GridCycle(Operator):
    depth: int
    nonzeros: int
    def __init__(self, levels: list[GridLevel], inverse: Array, threads: int) -> None: ...
