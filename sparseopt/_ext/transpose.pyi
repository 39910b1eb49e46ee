from .._matrix import Compressed
from .._types import Array

def transposed(
    matrix: Compressed, threads: int, labels: Array | None = None
) -> tuple[Array, Array, Array]: ...
def mirrored(upper: Compressed, threads: int) -> tuple[Array, Array, Array]: ...
