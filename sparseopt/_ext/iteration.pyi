import enum

from .._types import Array
from .operators import Operator

class Stop(enum.IntEnum):
    RUNNING = 0
    GOAL_REACHED = 1
    EXHAUSTED = 2
    BAD_CURVATURE = 3
    BAD_PRECONDITIONER = 4
    DIVERGED = 5

class Iteration:
    x: Array
    places: Array | None
    A: Operator
    has_own_matrix: bool
    residual: float
    gradient: float
    steps: int
    stop: Stop
    residual_goal: float
    gradient_goal: float
    rtol: float
    def reported(self, vector: Array) -> Array: ...
    def iterate(self) -> Array: ...
    def run(self, limit: int) -> Array: ...
