from .._types import Array, Vector
from .operators import Operator

class ArrowInverse(Operator):
    def __init__(
        self, entries: Vector, dense: Array, first: int, fits: Array, root: Array, threads: int
    ) -> None: ...

class PlusArrow(Operator):
    def __init__(
        self, inner: Operator, entries: Vector, dense: Array, rows: Array, sign: float = ...
    ) -> None: ...
