from .._matrix import Compressed
from .._types import Array

class GramBuilder:
    size_bound: int
    def __init__(
        self, matrix: Compressed, longest_row: int, bandwidth: int, threads: int
    ) -> None: ...
    def count(self, limit: int) -> int: ...
    def form(self) -> tuple[Array, Array, Array]: ...
