from .._matrix import Compressed
from .._types import Array

def split(symmetric: Compressed, ignored: Array, parts: int) -> Array | None: ...
