from .._matrix import Compressed
from .._types import Array, Vector

LARGEST_GROUP: int

class Groups:
    followers: Array
    def __init__(self, leader_array: Array) -> None: ...
    def products(self, matrix: Compressed, places: Array, threads: int) -> Vector: ...
    def bases(
        self, products: Vector, diagonal: Vector, squares: Vector, certain: float
    ) -> tuple[tuple[Array, Array, Vector], Vector, Vector, Vector]: ...
