from .._matrix import Compressed
from .._types import Array, Vector

def on_one_pattern(
    one: Compressed, other: Compressed, threads: int
) -> tuple[Array, Array, Vector, Vector]: ...
