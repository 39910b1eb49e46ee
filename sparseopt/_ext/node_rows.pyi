from .._matrix import Compressed
from .._types import Vector
from .node_level import NodeLevel

MOST_FIELDS: int

def finest_level(
    matrix: Compressed, diagonal: Vector, fields: int, is_interleaved: bool, threads: int
) -> NodeLevel: ...
