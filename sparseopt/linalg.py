"""A drop-in for `scipy.sparse.linalg`.

`cg`, `minres`, `gmres`, `lsqr`, `lsmr`, `spsolve` and `factorized` keep SciPy's signatures and
meaning, and run on sparseopt's engine. Every other name is SciPy's own.
"""

from typing import Any

import scipy.sparse.linalg as _scipy

from ._compat.direct import factorized, spsolve
from ._compat.least_squares import lsmr, lsqr
from ._compat.square import cg, gmres, minres

__all__ = ["cg", "factorized", "gmres", "lsmr", "lsqr", "minres", "spsolve"]
__all__ += [name for name in _scipy.__all__ if name not in __all__]


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_scipy, name)


def __dir__() -> list[str]:
    return sorted(__all__)
