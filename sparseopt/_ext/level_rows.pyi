from .._matrix import Compressed
from .._types import Array

class LevelRows:
    rows: int
    cols: int
    entries: int
    largest_group: int
    spread: float
    def __init__(
        self, matrix: Compressed, effect: range, dense: Array, threads: int, pads: bool
    ) -> None: ...
