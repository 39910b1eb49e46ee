from .._direct.backend import Analysis
from .._matrix import Compressed

class Panels:
    stored: int
    threads: int
    def __init__(self, symmetric: Compressed, analysis: Analysis, threads: int) -> None: ...
