"""Sparse logistic regression: `sparseopt.minimize` against `scipy.optimize.minimize`."""

from __future__ import annotations

import functools
import math
import time
from typing import Any

import numpy as np
from scipy import optimize, sparse, special

import sparseopt as so
from perf import options, report
from perf.child import thread_pools
from perf.problems import Vector

REDUCTION = 1e-6
RIDGE = 1.0

METHOD = f"""\
Seconds until the gradient's largest entry has fallen by {REDUCTION:g}, on word-like features (40 a
row, with Zipf frequencies) and a ridge of {RIDGE:g}; the best of two runs with one BLAS thread.
Every solver calls the same functions, and is stopped at the first evaluation that meets the
tolerance. "Scaled" gives SciPy the variables scaled by the Hessian's diagonal at the start, as an
expert would. sparseopt gets that diagonal as its preconditioner, recomputed at each point for
Newton."""


class Reached(Exception):
    pass


class TooSlow(Exception):
    pass


class Regression:
    def __init__(self, features: int) -> None:
        random, rows = np.random.default_rng(0), 2 * features
        columns = (features ** random.random(40 * rows)).astype(np.int32) - 1
        self.X = sparse.csr_array(
            (np.ones(40 * rows), columns, 40 * np.arange(rows + 1, dtype=np.int32)),
            shape=(rows, features),
        )
        self.X.sum_duplicates()
        self.squares = self.X.power(2)
        margins = self.X @ random.standard_normal(features)
        self.labels = 1.0 * (random.random(rows) < special.expit((margins - margins.mean()) / 2))
        self.goal, self.deadline = 0.0, math.inf
        self._at: Vector | None = None
        self.goal = REDUCTION * float(np.abs(self.value(np.zeros(features))[1]).max())

    def value(self, w: Vector) -> tuple[float, Vector]:
        margins = self.X @ w
        chances = special.expit(margins)
        self._at, self._curvatures = w.copy(), chances * (1 - chances)
        gradient = self.X.T @ (chances - self.labels) + RIDGE * w
        if np.abs(gradient).max() <= self.goal:
            raise Reached
        loss = np.maximum(margins, 0) + np.log1p(np.exp(-np.abs(margins))) - self.labels * margins
        return float(loss.sum() + RIDGE * w @ w / 2), gradient

    def curvatures(self, w: Vector) -> Vector:
        if self._at is None or not np.array_equal(w, self._at):
            self.value(w)
        return self._curvatures

    def product(self, w: Vector, v: Vector) -> Vector:
        return self.X.T @ (self.curvatures(w) * (self.X @ v)) + RIDGE * v

    def inverse_diagonal(self, w: Vector) -> Vector:
        return 1 / (self.squares.T @ self.curvatures(w) + RIDGE)

    def watch(self, *_: Any) -> None:
        if time.perf_counter() > self.deadline:
            raise TooSlow


def by_scipy(problem: Regression, method: str, scaled: bool) -> None:
    start = np.zeros(problem.X.shape[1])
    s = np.sqrt(problem.inverse_diagonal(start)) if scaled else 1.0

    def value(y: Vector) -> tuple[float, Vector]:
        f, gradient = problem.value(s * y)
        return f, s * gradient

    settings: Any = {"L-BFGS-B": {"ftol": 0, "gtol": 0}, "Newton-CG": {"xtol": 1e-30}}.get(
        method, {"gtol": 0}
    )
    if method.startswith("trust"):
        settings |= {"initial_trust_radius": 100.0, "max_trust_radius": 1e6}
    second: Any = (
        {}
        if method in ("L-BFGS-B", "CG")
        else {"hessp": lambda y, v: s * problem.product(s * y, s * v)}
    )
    optimize.minimize(
        value, start, jac=True, method=method, options=settings, callback=problem.watch, **second
    )  # type: ignore[call-overload]


def by_sparseopt(problem: Regression, method: str) -> None:
    start = np.zeros(problem.X.shape[1])
    M = problem.inverse_diagonal if method == "newton" else problem.inverse_diagonal(start)
    so.minimize(
        problem.value,
        start,
        jac=True,
        hessp=problem.product,
        method=method,
        preconditioner=M,
        gtol=0,
        callback=problem.watch,
    )


def seconds(problem: Regression, solve: Any, cap: float) -> float:
    best = math.inf
    for _ in range(2):
        start = time.perf_counter()
        problem.deadline = start + cap
        try:
            solve(problem)
        except Reached:
            best = min(best, time.perf_counter() - start)
        except TooSlow:
            break
    return best


def main() -> None:
    args = options.parser(__doc__).parse_args()
    problem = Regression(int(100_000 * options.scale(args)))
    thread_pools().limit(limits=1, user_api="blas")
    entrants: dict[str, dict[str, Any]] = {
        "sparseopt": {
            name: functools.partial(by_sparseopt, method=name) for name in ("newton", "lbfgs")
        },
        "SciPy": {
            method + ", scaled" * scaled: functools.partial(by_scipy, method=method, scaled=scaled)
            for scaled in (True, False)
            for method in ("Newton-CG", "trust-ncg", "trust-krylov", "L-BFGS-B", "CG")
        },
    }
    lines, best = [], dict.fromkeys(entrants, 15.0)
    for library, solvers in entrants.items():
        for name, solve in solvers.items():
            cap = 1.3 * best[library]
            elapsed = seconds(problem, solve, cap)
            best[library] = min(best[library], elapsed)
            lines.append(
                [library, name, f"{elapsed:.3g}" if elapsed < math.inf else f"not within {cap:.3g}"]
            )
    verdict = report.verdict(
        "Our best against SciPy's best", {"logistic": best["SciPy"] / best["sparseopt"]}, 2.0, None
    )
    blocks = [
        METHOD,
        report.targets([verdict]),
        report.table(["Library", "Method", "Seconds"], lines),
    ]
    report.write(args, "logistic", "Logistic regression", blocks, lines)


if __name__ == "__main__":
    main()
