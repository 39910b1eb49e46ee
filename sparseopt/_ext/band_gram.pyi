from .._matrix import Compressed
from .._types import Array

def form(
    matrix: Compressed, longest_row: int, bandwidth: int, parts: int
) -> tuple[Array, Array, Array]: ...
