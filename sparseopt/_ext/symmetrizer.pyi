from .._matrix import Compressed
from .._types import Vector

def row_symmetrizer(matrix: Compressed, widest: float) -> Vector | None: ...
