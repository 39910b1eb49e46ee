from .._matrix import Compressed
from .._types import Array, Vector

RADIUS_UP_TO: int

def distances(matrix: Compressed, threads: int) -> Array: ...

class Stencil:
    shape: tuple[int, int, int]
    offsets: Array
    planes: Array
    size: int
    reach: int
    threads: int
    def __init__(self, shape: tuple[int, int, int], offsets: Array, threads: int) -> None: ...
    def read(self, matrix: Compressed, diagonal: Vector) -> bool: ...
    def dense(self) -> Array: ...
