from .._types import Array
from .iteration import Iteration
from .operators import Operator

class GMRES(Iteration):
    invariant: bool
    def __init__(
        self, A: Operator, M: Operator | None, r: Array, length: int, restarts: bool = True
    ) -> None: ...
    def start(self, r: Array) -> None: ...
