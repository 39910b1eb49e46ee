from .._types import Array, Vector
from .level_rows import LevelRows

def movers(rows: LevelRows, weights: Vector, effect: range) -> tuple[Array, Array, Vector]: ...
