"""What the dispatcher needs of a route."""

import abc

from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.operators import Operator, PythonOperator
from .._result import Status
from .._types import VectorMap


class Route(abc.ABC):
    method: str
    description: str
    preconditioner: str | None = None
    backend: str | None = None
    full_rank: bool | None = None  # None if the route cannot tell
    # Singular values of A with unit columns below this may hide a large error from the route.
    blind_below = 0.0
    projection: VectorMap | None = None  # onto the range of A', if the route has one at hand

    @property
    def label(self) -> str:
        return self.method + (f" with {self.preconditioner}" if self.preconditioner else "")

    @abc.abstractmethod
    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        """None if the watch called it off."""


def as_operator(size: int, inverse: VectorMap) -> Operator:
    return PythonOperator((size, size), inverse)
