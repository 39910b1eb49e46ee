from .._matrix import Compressed
from .._types import Array

def analyse(
    symmetric: Compressed, order: Array, found: tuple[Array, int, Array, int] | None = None
) -> tuple[Array, Array, Array, float, float]: ...
