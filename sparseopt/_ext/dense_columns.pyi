from .._matrix import Compressed
from .._types import Array

MOST_COLUMNS: int

def find(matrix: Compressed) -> tuple[list[int], bool]: ...
def products(
    matrix: Compressed, dense: Array, last_leads: bool, threads: int
) -> tuple[Array, Array]: ...
