from .._matrix import Compressed
from .._types import Array, Vector

class Graph:
    size: int
    heaviest: float
    def __init__(self, matrix: Compressed, diagonal: Vector, threads: int) -> None: ...
    @property
    def sinks(self) -> int: ...
    def coarsened(self) -> tuple[Graph, Array]: ...
