"""A route that has a derived problem solved by a dispatcher of its own."""

from collections.abc import Callable

from .._problems.least_squares import LeastSquaresProblem
from .._routes.base import Route
from .dispatcher import Dispatcher

DispatcherFor = Callable[[LeastSquaresProblem], Dispatcher]


class Delegating(Route):
    """`note` takes the lines of the inner plan."""

    def __init__(self, inner: Dispatcher, note: Callable[[str], None]) -> None:
        self.inner, self._note = inner, note

    def report(self) -> None:
        """Take over what the inner dispatcher has chosen so far."""
        self._adopt_labels(self.inner.route)
        self.full_rank = self.inner.route.full_rank
        for line in self.inner.plan.steps[1:]:
            self._note(line)

    def expect(self, solves: float) -> None:
        self.inner.expect(solves)
