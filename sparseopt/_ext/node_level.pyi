from .._types import Array

class NodeLevel:
    size: int
    work: int
    unresolved: int
    faint: int
    total_ties: Array
