from .._matrix import Compressed
from .._types import Array

MOST_COLUMNS: int

def find(matrix: Compressed) -> list[int]: ...
def products(
    matrix: Compressed, dense: Array, others: range, threads: int
) -> tuple[Array, Array]: ...
