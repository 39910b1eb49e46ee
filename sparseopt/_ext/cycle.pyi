from typing import NamedTuple

from .._types import Array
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
    def __init__(self, stages: list[Stage], held: int, threads: int) -> None: ...
