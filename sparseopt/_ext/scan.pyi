from .._matrix import Compressed
from .._types import Array, Vector

class Scan:
    out_of_range: bool
    unsorted: bool
    longest_row: int
    bandwidth: int
    diagonal: Vector
    exactly_symmetric: bool
    magnitude: float
    envelope_flops: float
    pairs: float
    has_tiny: bool
    may_have_empty_rows: bool
    largest_square: float
    def __init__(self, matrix: Compressed, square: bool, threads: int) -> None: ...

def inspect_columns(matrix: Compressed, threads: int) -> tuple[bool, bool]: ...
def offsets_rise(offsets: Array) -> bool: ...
def rows_longer_than(matrix: Compressed, limit: int) -> tuple[Array, float, int]: ...
def usual_arrays(
    indptr: object, indices: object, data: object, rows: int
) -> tuple[Array, Array, Array] | None: ...
