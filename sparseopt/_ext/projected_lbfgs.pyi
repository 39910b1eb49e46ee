from .._types import Vector
from .iteration import Iteration
from .operators import Diagonal, Operator

class ProjectedLBFGS(Iteration):
    g: Vector
    def __init__(
        self, hessian: Operator, weights: Diagonal, lo: Vector, hi: Vector, least_squares: bool
    ) -> None: ...
    def resume(self, x: Vector, g: Vector, residual: float) -> None: ...
