from collections.abc import Callable

from .._types import Vector
from .operators import Operator

class Summed(Operator):
    def __init__(self, own: Operator, add_up: Callable[[Vector, float], float]) -> None: ...
