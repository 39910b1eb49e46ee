"""Hands the symmetric part of a system to a dispatcher of its own."""

from collections.abc import Callable

from .._driver.krylov import Watch
from .._driver.run import Run
from .._problems.symmetric_part import SymmetricPart
from .._result import Status
from .delegating import Delegating
from .dispatcher import Dispatcher

_MARGIN = 0.25  # of the tolerance, where the two residuals weigh the rows differently
_LEAST_RTOL = 1e-13  # no other route is tried for less, which the weights' rounding would undo
_MOST_ROUNDS = 4


class Symmetrized(Delegating):
    """Any failure there counts as a stall."""

    def __init__(self, part: SymmetricPart, inner: Dispatcher, note: Callable[[str], None]) -> None:
        super().__init__(inner, note)
        self._part = part
        causes = [f"{len(part.fixed):,} fixed unknowns"] * bool(len(part.fixed))
        causes += ["scaled rows"] * (part.weights is not None)
        self.description = f"the symmetric system that {' and '.join(causes)} leave"

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        if run.converged or run.monitor.interruption():
            return run.monitor.interruption() or Status.CONVERGED
        part = self._part
        inner = Run(part.problem, part.right_side(run.b), run.rtol, run.monitor, run.representable)
        if part.weights is None:
            # Fixed rows with large entries would otherwise make up most of b, and hide the others.
            inner.aim, inner.b_norm = run.aim * min(inner.b_norm / run.b_norm, 1.0), run.b_norm
        else:
            inner.aim = _MARGIN * run.aim
        inner.start_from(part.fix(run.best.x.copy(), run.b))
        for _ in range(_MOST_ROUNDS):
            if part.weights is not None:
                inner.rtol = max(inner.aim, _LEAST_RTOL)
            self.inner.solve(inner)
            self.report()
            check = run.move_to(inner.best.x)
            if run.converged:
                return Status.CONVERGED
            if not inner.meets(inner.best, inner.aim) or run.monitor.interruption():
                break
            inner.rtol = inner.aim = _MARGIN * inner.best.optimality * run.aim / check.optimality
        if inner.converged and run.problem.at_rounding_level(check, run.b_norm, trusted=True):
            return run.accept_at_rounding_level(check)
        if status := run.monitor.interruption():
            return status
        run.prefer_zero()  # x may have grown along a null direction
        return Status.STALLED
