"""What every solver returns."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from . import _plot
from ._types import Array, Vector


class ConvergenceWarning(RuntimeWarning):
    """The answer returned does not meet the accuracy asked for."""


class Status(enum.Enum):
    """Why a solve ended. Only `CONVERGED` promises an accurate answer."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "ran out of iterations"
    STALLED = "stalled"
    STOPPED = "stopped by the callback"
    BREAKDOWN = "broke down"
    INCONSISTENT = "has no solution"
    UNBOUNDED = "has no minimum"


@dataclass(frozen=True, repr=False)
class Plan:
    """What was chosen, from which estimates, and every change of route. Print it to read it."""

    method: str
    preconditioner: str | None
    backend: str | None
    steps: tuple[str, ...]
    estimates: Mapping[str, float]

    def __repr__(self) -> str:
        return "\n".join(self.steps)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer, and the evidence for it.

    Attributes
    ----------
    x
        The solution or, if `converged` is false, the best iterate.
    converged
        True only if a freshly computed residual of `x` passed the accuracy rule.
    status, message
        Why the solve ended; the message names the cause and a remedy.
    method, preconditioner
        The last route taken.
    iterations
        Krylov and refinement steps, over all routes.
    residual_norm
        ``||b - A x||``, weighted, and without the damping term; for a quadratic, the norm
        of the (projected) gradient.
    optimality
        The quantity that the accuracy rule holds against `rtol`.
    history
        Optimality before the first step and after each; estimated between checks.
    plan
        What was chosen and why.
    certificate
        For an inconsistent system, a unit vector d with ``A'd = 0`` and ``d'b > 0``. For an
        unbounded quadratic, one with ``d'Q d < 0``, or with ``Q d = 0`` and ``q'd < 0``.
    routes
        Each route that was taken, as (its first step, its name).
    columns
        For a matrix of right-hand sides, the result for each. Then `x` has a column for each,
        `converged` speaks for all, `residual_norm` is the Frobenius norm, and the rest describe
        the worst column.
    """

    x: Array
    converged: bool
    status: Status
    message: str
    method: str
    preconditioner: str | None
    iterations: int
    residual_norm: float
    optimality: float
    history: Vector
    plan: Plan
    certificate: Array | None = None
    routes: tuple[tuple[int, str], ...] = ()
    columns: tuple["Result", ...] = ()

    def plot(self, ax: Any = None) -> Any:
        """Draw `history` and the changes of route on new or given Matplotlib axes, returned."""
        ax = _plot.new_axes() if ax is None else ax
        histories = [column.history for column in self.columns or [self]]
        title = f"{self.status.value.capitalize()}: optimality {self.optimality:.1e}"
        _plot.draw(ax, histories, self.routes, title)
        return ax

    def __repr__(self) -> str:
        route = self.method + (f" with {self.preconditioner}" if self.preconditioner else "")
        steps = f"{self.iterations} step{'' if self.iterations == 1 else 's'}"
        return (
            f"Result: {self.status.value} ({route}, {steps})\n"
            f"  optimality {self.optimality:.1e}, residual norm {self.residual_norm:.6g},"
            f" x of shape {self.x.shape}\n  {self.message}"
        )
