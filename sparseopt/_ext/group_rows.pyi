from .._matrix import Compressed
from .._types import Array, Vector

MOST_MEMBERS: int

class GroupRows:
    least_singular_value: float
    def __init__(
        self,
        matrix: Compressed,
        numbers: Array,
        level_of_member: Array,
        squares: Vector,
        damping: Vector,
        threads: int,
    ) -> None: ...
