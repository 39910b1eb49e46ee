from .._matrix import Compressed
from .._types import Vector
from .panels import Panels

def factorize(
    panels: Panels, symmetric: Compressed, scale: Vector, shift: float, values: Vector
) -> bool: ...
def factorize_pair(
    panels: Panels,
    matrices: tuple[Compressed, Compressed],
    scales: tuple[Vector, Vector],
    stand_in: float,
    factors: tuple[Vector, Vector],
) -> None: ...
