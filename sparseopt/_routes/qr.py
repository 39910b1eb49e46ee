"""The backward-stable route for least squares."""

import numpy as np

from .._blas import threads_for
from .._direct.dense_qr import DenseQR
from .._direct.sparse_qr import SparseQR, has_spqr
from .._driver.krylov import Watch
from .._driver.refine import refine
from .._driver.run import Run
from .._problems.base import held
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._types import Array
from .base import Route


class QR(Route):
    method = "qr"

    def __init__(self, factor: DenseQR | SparseQR, least_steps: int, least_norm: bool) -> None:
        self._factor, self._least_steps, self._least_norm = factor, least_steps, least_norm
        self.backend, self.description = factor.name, factor.description

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        run.prefer_zero()  # an inherited iterate could only bring its errors along
        run.in_row_space, run.caveat = self._least_norm, ""
        return refine(
            run, lambda check: self._factor.solve(held(check.residual)), self._least_steps
        )


def dense_qr_route(problem: LeastSquaresProblem, min_norm: bool) -> QR:
    units: Array | None = None
    if min_norm:
        relative = np.broadcast_to(problem.exponents - np.min(problem.exponents), problem.shape[1])
        units = np.ldexp(1.0, np.minimum(relative, 900))
    level = problem.null_level if problem.single else 0.0
    factor = DenseQR(problem.dense_stack(), np.sqrt(problem.squared_scale), units, level)
    route = QR(factor, 1, min_norm)
    route.full_rank = factor.rank == problem.shape[1]
    return route


def sparse_qr_route(problem: LeastSquaresProblem, cholesky_flops: float) -> QR:
    source = problem.source
    augmented = not has_spqr() or (source is not None and source.dense_rows is not None)
    norms, mu = np.sqrt(problem.squared_scale), 5 * problem.null_level
    threads = threads_for(4 * cholesky_flops, problem.threads)
    factor = SparseQR(problem.stacked(), norms, mu, threads, augmented=augmented)
    return QR(factor, 2, False)  # the second step removes the bias of the damping
