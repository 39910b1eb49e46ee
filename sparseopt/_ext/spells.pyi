from .._types import Array, Vector
from .level_rows import LevelRows

def spells_per_row(rows: LevelRows, effect: range) -> float: ...
def formed(
    rows: LevelRows, weights: Vector, effect: range, others: Array, parts: int
) -> tuple[tuple[Array, Array, Vector], Vector, Vector, Array, Array]: ...
