from .._direct.backend import Analysis
from .._matrix import Symmetric
from .._types import Array

class UpLooking:
    name: str
    uses_blas_threads: bool
    def __init__(self, matrix: Symmetric, analysis: Analysis) -> None: ...
    def factorize(self, shift: float) -> bool: ...
    def solve(self, b: Array) -> Array: ...
