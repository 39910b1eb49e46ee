from .._types import Array
from .iteration import Iteration
from .operators import Operator

class BiCGSTAB(Iteration):
    def __init__(self, A: Operator, M: Operator | None, r: Array) -> None: ...
