from .._matrix import Compressed
from .operators import Operator

class CsrOperator(Operator):
    by_transpose_alone: bool
    buffer_size: int
    has_sorted_rows: bool
    paired: bool
    tiling: object
    def __init__(
        self, matrix: Compressed, threads: int, is_sorted: bool = True, symmetric: bool = False
    ) -> None: ...
    def store_transpose(self, transpose: CsrOperator) -> None: ...
