from .._matrix import Compressed
from .._types import Array

def transposed_in_stages(
    matrix: Compressed, threads: int, labels: Array | None
) -> tuple[Array, Array, Array] | None: ...
