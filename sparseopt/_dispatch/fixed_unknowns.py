"""Hands the symmetric part of a system with fixed unknowns to a dispatcher of its own."""

from collections.abc import Callable

from .._driver.krylov import Watch
from .._driver.run import Run
from .._problems.fixed_unknowns import SymmetricPart
from .._result import Status
from .delegating import Delegating
from .dispatcher import Dispatcher


class FixedUnknowns(Delegating):
    """Any failure there counts as a stall."""

    def __init__(self, part: SymmetricPart, inner: Dispatcher, note: Callable[[str], None]) -> None:
        super().__init__(inner, note)
        self._part = part
        self.description = f"the symmetric system that {len(part.fixed):,} fixed unknowns leave"

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        if run.converged or run.monitor.interruption():
            return run.monitor.interruption() or Status.CONVERGED
        part = self._part
        inner = Run(part.problem, part.right_side(run.b), run.rtol, run.monitor, run.representable)
        # Fixed rows with large entries would otherwise make up most of b, and hide all the others.
        inner.aim, inner.b_norm = run.aim * min(inner.b_norm / run.b_norm, 1.0), run.b_norm
        inner.start_from(part.fix(run.best.x.copy(), run.b))
        self.inner.solve(inner)
        self.report()
        check = run.move_to(inner.best.x)
        if run.converged:
            return Status.CONVERGED
        if inner.converged and run.problem.at_rounding_level(check, run.b_norm, trusted=True):
            return run.accept_at_rounding_level(check)
        return run.monitor.interruption() or Status.STALLED
