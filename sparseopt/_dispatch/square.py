"""What is particular to square systems."""

from .._routes.base import Route
from .._routes.cholesky import SquareCholesky
from .._routes.iterative import incomplete_route
from .costs import Kind
from .dispatcher import Dispatcher
from .policy import CHOLESKY
from .survey import Survey


class SquareDispatcher(Dispatcher):
    direct_methods = {"cholesky": CHOLESKY}  # noqa: RUF012

    @property
    def _recurrence(self) -> str:
        return "cg"

    def _build(self, kind: Kind, survey: Survey) -> Route:
        if kind is Kind.INCOMPLETE:
            return incomplete_route(self.problem, "cg", bool(survey.estimates.laplacian_like))
        return SquareCholesky(self.problem, survey.cholesky)

    def _after_failure(self, reason: str) -> Route | None:
        return self._choose(CHOLESKY, reason)
