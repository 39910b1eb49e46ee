from .._types import Array
from .operators import Operator

class TriangularSolver(Operator):
    segments: list[tuple[Array, ...]]
    nonzeros: int
    def __init__(self, size: int, segments: list[tuple[Array, ...]], threads: int) -> None: ...
