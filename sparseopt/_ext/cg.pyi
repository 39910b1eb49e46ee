from .._types import Array
from .iteration import Iteration
from .operators import Diagonal, Operator

class CG(Iteration):
    direction: Array
    rho: float
    noise: float
    alpha: float
    def __init__(
        self,
        A: Operator,
        M: Operator | None,
        r: Array,
        weights: Diagonal | None = None,
        guarded: bool = True,
    ) -> None: ...

class NormalCG(CG):
    def __init__(
        self,
        normal: Operator,
        M: Operator | None,
        residual: float,
        gradient: Array,
        weights: Diagonal,
        head_start: float = 0.0,
    ) -> None: ...
    @property
    def needs_refresh(self) -> bool: ...
    def refresh(self, residual: float) -> None: ...
