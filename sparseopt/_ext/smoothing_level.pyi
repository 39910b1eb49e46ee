from .aggregation import Graph

class Level:
    size: int
    work: int
    faint: int
    scale: float
    def __init__(self, graph: Graph, transposed: bool = False) -> None: ...
