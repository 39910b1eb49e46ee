"""Keeps the covariates that the other columns nearly explain out of the normal equations.

With A = [B W], solving with B alone gives W = B Z + Q and b = B y + r, where Q and r are orthogonal
to B. Then c = Q^+ r, and x = (y - Z c, c): the theorem of Frisch, Waugh and Lovell. As block
Gram-Schmidt, it has the accuracy of QR, for one more solve with each column of W.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._blas import blas_threads
from .._driver.krylov import Watch
from .._driver.refine import refine
from .._driver.run import Run
from .._matrix import Compressed
from .._messages import BEYOND_QR, ILL_CONDITIONED
from .._problems.base import Check, held
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._routes.iterative import Iterative
from .._types import EPS, Array, Vector
from .delegating import Delegating, DispatcherFor

_PASS_RTOL = 1e-8, 1e-13  # the least for each of the passes over a column of W
_PROBE_RTOL = 1e-12
_ZERO_BELOW, _DOUBTFUL_BELOW = 5, 100  # null levels, as for sparse QR


class _Unfinished(Exception):
    """A solve with B ended with the status in `args`."""


class _Directions(NamedTuple):
    steps: Array  # in x, one a row
    images: Array  # A times each, which are orthonormal
    caveat: str


class Partialled(Delegating):
    """B and W hold their damping as rows, so that any residual can be solved for."""

    def __init__(
        self,
        problem: LeastSquaresProblem,
        dense: Array,
        weak: Array,
        dispatcher_for: DispatcherFor,
        note: Callable[[str], None],
    ) -> None:
        self._problem, self._weak, self._kept = problem, weak, np.setdiff1d(dense, weak)
        self._others = np.delete(np.arange(problem.shape[1]), weak)
        B = Compressed.from_scipy(problem.stacked()[:, self._others])
        others = LeastSquaresProblem(B, 0.0, problem.resources)
        others.expected_solves = problem.expected_solves + len(weak)
        super().__init__(dispatcher_for(others), note)
        self._directions: _Directions | None = None
        self.description = f"to partial out {len(weak)} covariate{'s' * (len(weak) > 1)}"

    def expect(self, solves: float) -> None:
        super().expect(solves + (len(self._weak) if self._directions is None else 0))

    def report(self) -> None:
        super().report()
        self.full_rank = None  # the inner route speaks only of B

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        run.monitor.standing = start = run.resume()
        x, is_whole = start.x.copy(), False
        try:
            if self._directions is None:
                self._probe(run)
            r = self._fit(run, x, held(start.residual), run.aim / 2)
            self._directions = self._directions or self._find_directions(run)
            # The check hardly sees those directions, so it must not judge x before they are in.
            run.start_from(x + self._along_directions(r))
            run.caveat, is_whole = run.caveat or self._directions.caveat, True
            if run.meets(run.best, run.aim):
                return Status.CONVERGED
            return refine(run, lambda check: self._correction(run, check))
        except _Unfinished as end:
            if not is_whole:
                run.start_from(x)
                run.caveat = ILL_CONDITIONED
            return Status(*end.args)
        finally:
            run.monitor.standing = None
            self.report()

    def _probe(self, run: Run) -> None:
        """A smaller effect may nearly explain a covariate in B. An iteration meets that only in
        fitting the covariate itself, and then makes way for a factorization."""
        if len(self._kept) and isinstance(self.inner.route, Iterative):
            v = np.zeros(self._problem.shape[1])
            v[self._kept] = self._problem.random_vector(np.random.default_rng(0))[self._kept]
            self._fit(run, v, self._problem.operator.multiply(v), _PROBE_RTOL)

    def _correction(self, run: Run, check: Check) -> Vector:
        y = np.zeros(len(check.x))
        r = self._fit(run, y, held(check.residual), run.aim / 2)
        if status := run.monitor.interruption():  # the correction counts as a step too
            raise _Unfinished(status)
        return y + self._along_directions(r)

    def _along_directions(self, r: Vector) -> Vector:
        assert self._directions is not None
        steps, images, _ = self._directions
        return np.einsum("i,ij", np.einsum("ij,j", images, r), steps)

    def _fit(self, run: Run, x: Vector, target: Vector, rtol: float) -> Vector:
        """Add to x the fit to `target` by B alone. Returns the residual."""
        B = self.inner.problem
        if not (size := B.norm(target)):
            return target
        inner = Run(B, target / size, rtol, run.monitor)
        inner.start_from(None)
        status = self.inner.solve(inner) if inner.best.optimality else Status.CONVERGED
        x[self._others] += size * np.ldexp(inner.best.x, -B.exponents)
        if status is not Status.CONVERGED:
            raise _Unfinished(status)
        run.caveat = run.caveat or inner.caveat
        return size * held(inner.resume().residual)

    def _find_directions(self, run: Run) -> _Directions:
        problem = self._problem
        steps = np.zeros((len(self._weak), problem.shape[1]))
        images = np.empty((len(self._weak), problem.height))
        for k, column in enumerate(self._weak.tolist()):
            steps[k, column] = np.sqrt(problem.weights.entries[column])
            q = -problem.operator.multiply(steps[k])
            for least in _PASS_RTOL:
                # Together they leave a gradient of about eps.
                if (size := problem.norm(q)) > problem.null_level:
                    q = self._fit(run, steps[k], q, max(least, EPS / size))
            length = problem.norm(steps[k], problem.squared_scale)
            steps[k], images[k] = steps[k] / length, -q / length
        with blas_threads(1):
            U, values, V = linalg.svd(images.T, full_matrices=False, overwrite_a=True)
            kept = values > _ZERO_BELOW * problem.null_level
            steps = V[kept] / values[kept, None] @ steps
        is_doubtful = np.any(values[kept] < _DOUBTFUL_BELOW * problem.null_level)
        return _Directions(steps, U.T[kept], BEYOND_QR if is_doubtful else "")
