from .._types import Vector, VectorMap
from .operators import Operator

class Conditioning:
    resolved: bool
    full_rank: bool
    def __init__(
        self, A: Operator, squares: Vector, inverse: VectorMap, null_level: float
    ) -> None: ...
    def steps_for(self, accuracy: float) -> int: ...
