from .._matrix import Compressed
from .._types import Array

def analyse(symmetric: Compressed, order: Array) -> tuple[Array, Array, Array, float, float]: ...
