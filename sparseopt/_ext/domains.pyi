from .._matrix import Compressed
from .._types import Array

def split(
    symmetric: Compressed, ignored: Array, parts: int, good_border: float, largest_border: float
) -> Array | None: ...
def by_distance(symmetric: Compressed, ignored: Array) -> tuple[Array, int, int]: ...
