"""What the dispatcher needs of a route."""

import abc
import math

from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.operators import Operator, PythonOperator
from .._problems.base import Check
from .._result import Status
from .._types import Vector, VectorMap


class Route(abc.ABC):
    method: str
    description: str
    preconditioner: str | None = None
    backend: str | None = None
    full_rank: bool | None = None  # None if the route cannot tell
    can_batch = False  # whether several right-hand sides may advance together, by CG
    # Singular values of A with unit columns below this may hide a large error from the route.
    blind_below = 0.0
    projection: VectorMap | None = None  # onto the range of A', if the route has one at hand

    @property
    def label(self) -> str:
        return self.method + (f" with {self.preconditioner}" if self.preconditioner else "")

    def _adopt_labels(self, inner: "Route") -> None:
        """For a route that has another problem solved."""
        self.method, self.backend = inner.method, inner.backend
        self.preconditioner = inner.preconditioner

    def report(self) -> None:  # noqa: B027
        """Add its own choices to the plan, for a route that makes any."""

    def expect(self, solves: float) -> None:  # noqa: B027
        """How many right-hand sides are to come, for a route that makes choices of its own."""

    def singular_value_seen(self, run: Run) -> float:
        """An upper bound on the least one of A with unit columns, from how a converged run went."""
        best = run.best
        bound = min(run.least_singular_value, self._stretch(run) if best.size else math.inf)
        if 0 < best.residual_norm <= run.rtol * run.b_norm:
            bound = min(bound, best.gradient_norm / best.residual_norm)
        return bound

    def repeatable_drift(self, run: Run) -> float:
        """The scaled error along directions that only damping holds, if every start repeats it."""
        return 0.0

    def _stretch(self, run: Run) -> float:
        """||b|| / ||x||, in the units that the route scales A to."""
        return run.b_norm / run.best.size

    @abc.abstractmethod
    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        """None if the watch called it off."""


class Refined(Route):
    """A complete factor, whose answer is refined against A."""

    _least_steps: int  # where that does not depend on the aim

    @abc.abstractmethod
    def correction(self, check: Check) -> Vector:
        """A new vector, to be added to `check.x`."""

    def least_steps(self, aim: float) -> int:
        """Corrections after which the error in x, not only the residual, is this small."""
        return self._least_steps


def as_operator(size: int, inverse: VectorMap) -> Operator:
    return PythonOperator((size, size), inverse)
