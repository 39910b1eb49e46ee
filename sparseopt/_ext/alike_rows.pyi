from .._matrix import Compressed
from .._types import Array

def resembles_last_row(matrix: Compressed, share: float) -> Array: ...
