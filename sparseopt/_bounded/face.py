"""The exact minimiser over the free variables, by the dispatcher's best route for them."""

import math

import numpy as np

from .._dispatch.dispatcher import Dispatcher, Preconditioner
from .._dispatch.least_squares import LeastSquaresDispatcher
from .._dispatch.quadratic import QuadraticDispatcher
from .._driver.run import Run
from .._ext.operators import Operator, PythonOperator
from .._input.matrices import Functions
from .._matrix import Compressed
from .._problems.base import held
from .._problems.least_squares import LeastSquaresProblem
from .._problems.quadratic import QuadraticProblem, StepRule
from .._result import Status
from .._types import Array, Vector, VectorMap
from .model import BoxModel


def _spread(values: Array, free: Array, size: int) -> Vector:
    whole = np.zeros(size)
    whole[free] = values
    return whole


def _between(operator: Operator, free: Array) -> VectorMap:
    return lambda v: operator.multiply(_spread(v, free, operator.cols))[free]


def _restricted(whole: Dispatcher, free: Array) -> Dispatcher:
    problem, operator, k = whole.problem, whole.problem.operator, len(free)
    M: Preconditioner = whole.preconditioner
    if isinstance(M, Operator):
        M = PythonOperator((k, k), _between(M, free))
    A: Compressed | Functions
    if isinstance(problem, LeastSquaresProblem):
        if problem.matrix is not None:
            A = Compressed.from_scipy(problem.stacked()[:, free])
        else:
            A = Functions(
                (operator.rows, k),
                lambda v: operator.multiply(_spread(v, free, operator.cols)),
                lambda y: operator.multiply_adjoint(y)[free],
                single=False,
            )
        face = LeastSquaresProblem(A, 0.0, problem.resources)
        face.shuns_null_noise = True  # a stray move along a null direction would cross bounds
        return LeastSquaresDispatcher(face, whole.method, M, min_norm=False)
    assert isinstance(problem, QuadraticProblem)
    if problem.matrix is not None:
        A = Compressed.from_scipy(problem.matrix.to_scipy()[free][:, free])
    else:
        A = Functions((k, k), _between(operator, free), _between(operator, free), single=False)
    # A principal submatrix's eigenvalues lie within Q's, so the caller's rule holds, in Q's units.
    rule = StepRule() if problem.exponents else problem.rule
    return QuadraticDispatcher(QuadraticProblem(A, problem.resources, rule), whole.method, M)


class FaceSolver:
    def __init__(self, whole: Dispatcher, model: BoxModel) -> None:
        self._whole, self._model = whole, model
        self._free = np.empty(0, np.intp)
        self.dispatcher: Dispatcher | None = None
        self.solves = 0

    def step(self) -> tuple[Vector, bool]:
        """From a verified x: the step to the face's minimum or, flagged, a ray where f falls."""
        model, run = self._model, self._model.run
        free, size = np.flatnonzero(model.interior()), len(model.x)
        if not model.g[free].any():
            return np.zeros(size), False
        if self.dispatcher is None or not np.array_equal(free, self._free):
            self.dispatcher = None
            self._free, self.dispatcher = free, _restricted(self._whole, free)
        face, self.solves = self.dispatcher.problem, self.solves + 1
        target = held(model.check.residual) if model.least_squares else model.g[free]
        unit = face.norm(target)
        rtol = run.rtol / 4 if model.least_squares else run.rtol * run.b_norm / unit / 4
        inner = Run(face, target / unit, min(max(rtol, 1e-14), 1e-3), run.monitor)
        inner.callers_rtol, run.monitor.standing = run.rtol, run.best
        inner.start_from(None)
        status = self.dispatcher.solve(inner) if inner.best.optimality else Status.CONVERGED
        run.monitor.standing = None
        if status is Status.UNBOUNDED:
            raise np.linalg.LinAlgError("Q must be positive semidefinite when there are bounds")
        if inner.certificate is not None:
            return _spread(inner.certificate, free, size), True
        step = np.ldexp(inner.best.x, -face.exponents) * unit
        return _spread(step if math.isfinite(inner.best.size) else 0 * step, free, size), False
