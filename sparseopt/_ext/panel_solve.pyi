from .._types import Vector
from .panels import Panels

def solve(
    panels: Panels,
    values: Vector,
    scale: Vector,
    b: Vector,
    upper: Vector | None = None,
    column_scale: Vector | None = None,
) -> Vector: ...
