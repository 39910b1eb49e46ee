"""Newton directions: by sparse Cholesky from a Hessian, or by truncated CG from its products."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._dispatch.definite import RepeatedCholesky
from .._ext.cg import CG
from .._ext.iteration import Stop
from .._ext.operators import Operator, PythonOperator
from .._input import matrices
from .._input.arguments import Resources
from .._matrix import Compressed
from .._problems.square import SquareProblem
from .._types import Vector, VectorMap
from .directions import Direction, Scaling
from .objective import Point, dot


class Newton(Direction):
    """`hess` may give a matrix or an operator. `hessp` is used if there is no `hess`."""

    is_well_scaled = True

    def __init__(
        self,
        scaling: Scaling,
        hess: Callable[..., Any] | None,
        hessp: Callable[..., Any] | None,
        resources: Resources,
    ) -> None:
        super().__init__(scaling)
        self._hess, self._hessp, self._resources = hess, hessp, resources
        self._cholesky: RepeatedCholesky | None = None
        self._shift = 0.0
        self._first_gradient = 0.0
        self.analyses = 0

    def propose(self, point: Point) -> Vector:
        objective, n = point.objective, len(point.x)
        if self._hess is None:
            return self._truncated(point, PythonOperator((n, n), self._products(point)))
        objective.hessians += 1
        # A copy: the next call may refill the same arrays, whose pattern is compared with these.
        given = matrices.read("hess", self._hess(point.x.copy(), *objective.args), copy=True)
        if given.shape != (n, n) or given.dtype.kind == "c":
            raise ValueError(f"hess must give a real matrix of shape {(n, n)}; got {given.shape}")
        if not isinstance(given.content, Compressed):
            return self._truncated(point, PythonOperator((n, n), given.content.matvec))
        problem = _Hessian(given.content, self._resources)
        solve = self._factor(problem)
        if solve is None:
            return np.ldexp(self._truncated(point, problem.operator), -problem.exponents)
        return np.ldexp(solve(-point.g), -problem.exponents)

    def _products(self, point: Point) -> VectorMap:
        objective, x, hessp = point.objective, point.x.copy(), self._hessp
        assert hessp is not None

        def product(v: Vector) -> Vector:
            objective.hessians += 1
            return objective.vector("hessp", hessp(x, v, *objective.args))

        return product

    def _factor(self, problem: SquareProblem) -> VectorMap | None:
        """Of H + shift D, with the least shift on a ladder that gives one; None if none fits."""
        if not problem.symmetric:
            raise ValueError("hess must give a symmetric matrix")
        if self._cholesky is None or not self._cholesky.renew(problem):
            self._cholesky, self.analyses = RepeatedCholesky(problem), self.analyses + 1
        if not self._cholesky.prepare():
            return None
        lowest = float((problem.diagonal / problem.scale).min())
        shift = 0.0 if lowest > 0 else max(-2 * lowest, self._shift / 4) or 1e-3
        while (solve := self._cholesky.factor(shift * problem.scale, shifts=(0.0,))) is None:
            shift = 4 * shift if shift else max(self._shift / 4, 1e-6)
        self._shift = shift
        return solve

    def _truncated(self, point: Point, hessian: Operator) -> Vector:
        """CG until the residual is small beside the gradient, or curvature is not positive."""
        n, size = len(point.x), math.sqrt(dot(point.g, point.g))
        self._first_gradient = self._first_gradient or size
        cg = CG(hessian, PythonOperator((n, n), lambda v: self._scaling(point, v)), -point.g)
        cg.residual_goal = min(0.3, math.sqrt(size / self._first_gradient)) * size
        cg.run(max(50, min(5 * n, 2000)))
        self.is_well_scaled = cg.stop != Stop.BAD_CURVATURE
        return cg.x if cg.steps else super().propose(point)


class _Hessian(SquareProblem):
    name = "hess"
