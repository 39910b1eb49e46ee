from .._matrix import Compressed
from .._types import Array, Vector

WIDTHS: tuple[int, ...]

class Batch:
    size: int
    width: int
    threads: int
    def __init__(self, size: int, width: int, threads: int) -> None: ...
    def zeros(self) -> Array: ...
    def descend(
        self, R: Array, a: Vector, Q: Array, weights: Vector | None, diagonal: Vector | None
    ) -> Array: ...
    def turn(
        self, X: Array, a: Vector, P: Array, diagonal: Vector | None, Z: Array, b: Vector
    ) -> None: ...
    def substitute(self, segments: list[tuple[Array, ...]], Z: Array) -> Vector: ...

class BatchHessian(Batch):
    def __init__(
        self, matrix: Compressed, normal: bool, extra: Vector | None, width: int, threads: int
    ) -> None: ...
    def multiply(self, P: Array, Q: Array) -> Vector: ...
