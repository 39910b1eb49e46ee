from .._types import Array, Vector
from .panels import Panels

def solve(panels: Panels, values: Vector, scale: Vector, B: Array) -> Array: ...
