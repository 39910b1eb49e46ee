"""Large sparse least squares and linear systems, in one call that checks its own answer."""

from ._config import show_config
from ._diagnose import diagnose
from ._least_squares import LeastSquares, lstsq
from ._linear_system import LinearSystem, solve
from ._minimize import minimize
from ._preconditioner_api import ichol, jacobi
from ._quadratic import minimize_quadratic
from ._result import ConvergenceWarning, Result, Status
from ._ridge_path import ridge_path

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "LeastSquares",
    "LinearSystem",
    "Result",
    "Status",
    "diagnose",
    "ichol",
    "jacobi",
    "lstsq",
    "minimize",
    "minimize_quadratic",
    "ridge_path",
    "show_config",
    "solve",
]
