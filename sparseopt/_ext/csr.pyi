from .._matrix import Compressed
from .._types import Array
from .operators import Operator

class CsrOperator(Operator):
    buffer_size: int
    is_far: bool
    layout: str | None
    pairs: Array | None
    def __init__(
        self, matrix: Compressed, threads: int, is_sorted: bool = True, buffered: bool = True
    ) -> None: ...
    def store_transpose(self, transpose: CsrOperator) -> None: ...
    def take_buffers(self, has_room: bool = True) -> None: ...
