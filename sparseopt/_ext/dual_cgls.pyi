from .._types import Vector
from .iteration import Iteration
from .operators import Diagonal, Operator

class DualCGLS(Iteration):
    def __init__(
        self,
        normal: Operator,
        transpose: Operator,
        M: Operator,
        W: Diagonal,
        r: Vector,
        damp: float,
        shift: float,
        misfit: float = 0.0,
    ) -> None: ...
