from .._matrix import Compressed
from .._types import Array

def strong_components(
    matrix: Compressed, largest: int, descends: bool
) -> tuple[Array, Array] | None: ...
