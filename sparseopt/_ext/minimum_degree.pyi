from .._matrix import Compressed
from .._types import Array

class MinimumDegree:
    threads: int
    was_only_slow: bool
    was_flattened: bool
    entries: float
    work: float
    def __init__(self, symmetric: Compressed, threads: int = 1) -> None: ...
    def run(self, flop_limit: float, entry_limit: float, work_limit: float) -> Array | None: ...
    def shape(self) -> tuple[Array, int, Array, int]: ...
