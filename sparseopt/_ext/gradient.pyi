from .._types import Array
from .iteration import Iteration
from .operators import Operator

class Descent(Iteration):
    direction: Array
    def __init__(self, A: Operator, M: Operator | None, r: Array, length: float = 0.0) -> None: ...

class BarzilaiBorwein(Descent): ...

class Accelerated(Descent):
    smallest: float
    largest: float
    def __init__(
        self, A: Operator, M: Operator | None, r: Array, smallest: float, largest: float
    ) -> None: ...

class HeavyBall(Accelerated): ...
class Nesterov(Accelerated): ...
