from .._types import Array
from .lsmr import LSMR
from .lsqr import LSQR
from .minres import MINRES
from .operators import Operator

class _Estimates:
    code: int
    a_norm: float
    condition: float
    gradient_norm: float
    x_norm: float

class ClassicLSQR(LSQR, _Estimates):
    settled_squares: float
    def __init__(
        self,
        A: Operator,
        M: Operator | None,
        r: Array,
        s: Array,
        tolerances: dict[str, float],
        variance: Array | None = None,
    ) -> None: ...

class ClassicLSMR(LSMR, _Estimates):
    def __init__(
        self,
        A: Operator,
        M: Operator | None,
        r: Array,
        s: Array,
        tolerances: dict[str, float],
        damp: float,
    ) -> None: ...

class ClassicMINRES(MINRES):
    code: int
    def __init__(self, A: Operator, M: Operator | None, r: Array, tolerance: float) -> None: ...
