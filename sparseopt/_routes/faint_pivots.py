"""Eigenvalues below an incomplete factor's shift show in the residual only far below `rtol`."""

from .._driver.krylov import Watch
from .._driver.run import Run
from .._result import Status
from .base import Route

_FURTHER = 1e-4  # of the tolerance
_LEAST_AIM = 2e-14
_LEAST_STEPS = 24


def aim_lower(route: Route, run: Run) -> Status:
    """Take a converged run on, for about as many steps again.

    A null vector gives the same faint pivot. Its part of b cannot be met, and only inflates x, so
    steps that miss the aim are undone.
    """
    first, aim, was_rounded = run.best, run.aim, run.at_rounding_level
    run.aim = min(aim, max(_FURTHER * run.rtol, _LEAST_AIM))
    watch = Watch(max(run.monitor.steps, _LEAST_STEPS), lambda _taken, _needed: True)
    status = route.attempt(run, watch)
    run.aim, run.certificate, run.breakdown = aim, None, ""
    if status is not Status.CONVERGED:
        run.best, run.at_rounding_level = run.resume(first), was_rounded
        run.monitor.correct_last(first.optimality)
    return Status.STOPPED if status is Status.STOPPED else Status.CONVERGED
