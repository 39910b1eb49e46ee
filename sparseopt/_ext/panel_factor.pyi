from .._matrix import Compressed
from .._types import Vector
from .panels import Panels

def factorize(
    panels: Panels, symmetric: Compressed, scale: Vector, shift: float, values: Vector
) -> bool: ...
