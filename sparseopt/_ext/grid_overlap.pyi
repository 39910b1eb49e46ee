from .._types import Vector
from .operators import Operator

class Overlapped(Operator):
    def __init__(
        self, inner: Operator, periods: tuple[int, int, int], tapers: list[Vector]
    ) -> None: ...
