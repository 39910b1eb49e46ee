from .._types import Vector
from .grid_stencil import Stencil

class Halving:
    shape: tuple[int, int, int]
    size: int
    def __init__(
        self, shape: tuple[int, int, int], along: int, degree: int, threads: int
    ) -> None: ...
    def of_vector(self, fine: Vector) -> Vector: ...
    def of_stencil(self, fine: Stencil) -> Stencil: ...
