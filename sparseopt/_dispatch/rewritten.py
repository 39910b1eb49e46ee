"""A route that solves the same square system with its equations scaled or reordered."""

from abc import abstractmethod

from .._driver.run import Run
from .._result import Status
from .._types import Vector
from .delegating import Delegating


class Rewritten(Delegating):
    """The system T A x = T b, for an invertible T."""

    @abstractmethod
    def _certificate(self, inner: Vector) -> Vector:
        """The unit vector along T' inner."""

    def _solve_for(self, run: Run, inner: Run) -> Status:
        """`run` takes over what `inner` finds."""
        status = self.inner.solve(inner)
        self.report()
        run.start_from(inner.best.x)
        run.breakdown = inner.breakdown
        if inner.certificate is not None:
            run.certificate = self._certificate(inner.certificate)
        return status
