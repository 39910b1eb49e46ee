from .._types import Vector
from .panels import Panels

def solve(panels: Panels, values: Vector, scale: Vector, b: Vector) -> Vector: ...
