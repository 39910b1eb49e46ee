"""Type aliases and constants that every layer shares."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[np.float64]
VectorMap: TypeAlias = Callable[[Array], Array]
Callback: TypeAlias = Callable[[Array], object]

# A SciPy sparse array or matrix, a dense array, or a LinearOperator.
MatrixLike: TypeAlias = Any

EPS = float(np.finfo(np.float64).eps)
EPS_SINGLE = float(np.finfo(np.float32).eps)
