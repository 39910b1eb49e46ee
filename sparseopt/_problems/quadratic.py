"""min x'Qx / 2 - b'x: a symmetric system that the gradient methods can also run on."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._ext.cg import CG
from .._ext.gradient import BarzilaiBorwein, Descent, HeavyBall, Nesterov
from .._ext.iteration import Iteration, Stop
from .._ext.operators import Operator
from .._input.arguments import Resources
from .._input.matrices import Functions
from .._matrix import Compressed
from .base import Check, take
from .square import SquareProblem

GRADIENT_METHODS = ("steepest", "barzilai_borwein", "heavy_ball", "nesterov")

_LANCZOS_STEPS = {"heavy_ball": 60, "nesterov": 15}  # the least eigenvalue is the slower to show
_MARGIN = 1.02  # Ritz values lie inside the spectrum


class StepRule(NamedTuple):
    """What the caller knows of the preconditioned matrix."""

    step: float | None = None
    eigenvalues: tuple[float, float] | None = None


class QuadraticProblem(SquareProblem):
    name = "Q"

    def __init__(
        self,
        Q: Compressed | Functions,
        resources: Resources,
        rule: StepRule,
        *,
        single: bool = False,
    ) -> None:
        super().__init__(Q, resources, single=single)
        if not self.symmetric:
            raise ValueError("Q must be symmetric, with both triangles stored; pass (Q + Q.T) / 2")
        self.rule = rule
        self._spectra: dict[Operator | None, tuple[float, float]] = {}

    def start(
        self, method: str, M: Operator | None, check: Check, unit: float, single: bool
    ) -> Iteration:
        if method not in GRADIENT_METHODS:
            return super().start(method, M, check, unit, single)
        r = take(check.residual, unit, single)
        # A preconditioner is rescaled along with Q, so only without one does the scale show.
        factor = math.ldexp(1.0, -int(np.max(self.exponents))) if M is None else 1.0
        if method == "steepest":
            return Descent(self.operator, M, r, (self.rule.step or 0.0) / factor)
        if method == "barzilai_borwein":
            return BarzilaiBorwein(self.operator, M, r)
        if M not in self._spectra:
            given = self.rule.eigenvalues
            self._spectra[M] = (
                (factor * given[0], factor * given[1])
                if given
                else extreme_eigenvalues(self, M, _LANCZOS_STEPS[method])
            )
        kind = HeavyBall if method == "heavy_ball" else Nesterov
        return kind(self.operator, M, r, *self._spectra[M])


def extreme_eigenvalues(
    problem: SquareProblem, M: Operator | None, steps: int
) -> tuple[float, float]:
    """Of M Q on its range, from the Lanczos matrix that CG's coefficients define."""
    start = np.random.default_rng(0).standard_normal(problem.shape[0]) / np.sqrt(problem.scale)
    cg = CG(problem.operator, M, problem.operator.multiply(start))
    cg.residual_goal = 1e-9 * cg.residual
    alphas: list[float] = []
    rhos = [cg.rho]
    while len(alphas) < steps and cg.stop == Stop.RUNNING and len(cg.run(1)):
        alphas.append(cg.alpha)
        rhos.append(cg.rho)
    if not alphas:  # not definite, which the method's first steps will show
        return 1.0, 1.0
    alpha, beta = np.array(alphas), np.array(rhos[1:-1]) / np.array(rhos[:-2])
    diagonal = 1 / alpha + np.concatenate([[0.0], beta / alpha[:-1]])
    ritz = eigvalsh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])
    return max(float(ritz[0]), 1e-12 * float(ritz[-1])), _MARGIN * float(ritz[-1])
