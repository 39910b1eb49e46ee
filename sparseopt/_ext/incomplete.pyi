from .._matrix import Compressed
from .._types import Array, Vector

def factor(
    triangle: Compressed, fill: int, drop: float, shift: float
) -> tuple[Array, Array, Array, Array] | None: ...
def restore_numbering(
    offsets: Array, rows: Array, values: Array, order: Array, scale: Vector
) -> None: ...
