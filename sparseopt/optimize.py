"""`lsq_linear` and `nnls` as in `scipy.optimize`, for sparse input too."""

from ._compat.bounded import lsq_linear, nnls

__all__ = ["lsq_linear", "nnls"]
