from .._types import Array, Vector, VectorMap

class Operator:
    rows: int
    cols: int
    threads: int
    takes_single: bool
    @property
    def sweeps_without_image(self) -> bool: ...
    def use_precision(self, single: bool) -> None: ...
    def expect_many_products(self) -> None: ...
    def multiply(
        self, x: Array, y: Array | None = None, a: float = 1.0, b: float = 0.0
    ) -> Array: ...
    def multiply_adjoint(self, y: Array) -> Array: ...
    def multiply_both(self, x: Array, y: Array, a: float, b: float) -> tuple[Array, float]: ...

class Diagonal(Operator):
    entries: Vector
    def __init__(self, entries: Vector, threads: int) -> None: ...

class PythonOperator(Operator):
    def __init__(
        self,
        shape: tuple[int, int],
        forward: VectorMap,
        adjoint: VectorMap | None = None,
        takes_single: bool = False,
    ) -> None: ...

class Scaled(Operator):
    nonzeros: int
    def __init__(self, inner: Operator, v: Vector) -> None: ...

class Damped(Operator):
    def __init__(self, top: Operator, damp: Vector) -> None: ...

class Normal(Operator):
    formed: Operator | None
    def __init__(self, factor: Operator) -> None: ...

class Shifted(Operator):
    def __init__(self, inner: Operator, shift: float) -> None: ...

class LeftPreconditioned(Operator):
    def __init__(self, M: Operator, A: Operator) -> None: ...
