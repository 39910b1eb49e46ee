from .._matrix import Compressed
from .._types import Array

def bisect(
    symmetric: Compressed, ignored: Array, first: int, second: int, narrow: float
) -> tuple[int, int]: ...
