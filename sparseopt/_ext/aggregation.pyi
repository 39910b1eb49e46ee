from .._matrix import Compressed
from .._types import Array, Vector

class Graph:
    size: int
    def __init__(
        self, matrix: Compressed, diagonal: Vector, threads: int, mirrored: Vector | None = None
    ) -> None: ...
    @property
    def sinks(self) -> int: ...
    def coarsened(self) -> tuple[Graph, Array]: ...
