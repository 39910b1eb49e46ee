from .._matrix import Compressed
from .._types import Array

def within_labels(
    matrix: Compressed, labels: Array, threads: int
) -> tuple[Array, Array, Array]: ...
