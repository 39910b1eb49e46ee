from .._matrix import Compressed
from .._types import Array, Vector

def ties_between(
    matrix: Compressed, first: range, second: range
) -> tuple[Array, Array, Vector]: ...
def merged(sets: Array, ties: tuple[Array, Array, Vector], least: float) -> Array: ...
