from .._matrix import Compressed
from .._types import Array, Vector

def factor(
    symmetric: Compressed, diagonal: Vector, ignored: Array, groups: list[Array], seed: int
) -> list[tuple[Array, ...]]: ...
def is_nearly_dominant(
    symmetric: Compressed, diagonal: Vector, ignored: Array, slack: float, exceptions: int
) -> bool: ...
