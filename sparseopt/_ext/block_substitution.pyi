from .._matrix import Compressed
from .._types import Array, Vector

class BlockSubstitution:
    def __init__(
        self, matrix: Compressed, diagonal: Vector, order: Array, starts: Array
    ) -> None: ...
    def solve(self, b: Vector) -> Vector: ...
