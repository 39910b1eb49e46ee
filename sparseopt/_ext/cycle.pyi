from collections.abc import Callable
from typing import NamedTuple

from .._types import Array, Vector
from .operators import Operator
from .smoothing_level import Level

class Stage(NamedTuple):
    level: Level
    owners: Array
    weight: float
    restart: float

class Cycle(Operator):
    depth: int
    nonzeros: int
    faint: int
    def __init__(self, stages: list[Stage], held: int, threads: int, width: int = 1) -> None: ...
    def batched(self, width: int) -> Callable[[Array, Array], Vector]: ...
