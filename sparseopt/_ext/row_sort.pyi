from .._matrix import Compressed
from .._types import Array

def rows_by_first_column(
    matrix: Compressed, buckets: int, run: int, threads: int
) -> tuple[Compressed, Array]: ...
