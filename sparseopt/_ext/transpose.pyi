from .._matrix import Compressed
from .._types import Array

def transposed(matrix: Compressed, threads: int) -> tuple[Array, Array, Array]: ...
