from .._types import Array
from .iteration import Iteration
from .operators import Diagonal, Operator

class Bidiagonalisation(Iteration):
    def __init__(
        self, A: Operator, M: Operator | None, r: Array, s: Array, weights: Diagonal | None
    ) -> None: ...
