"""Iterative refinement against A itself, for routes that hold a factorization."""

from collections.abc import Callable

import numpy as np

from .._problems.base import Check
from .._result import Status
from .._types import Vector
from .postmortem import proves_inconsistent
from .run import Run


def refine(run: Run, correction: Callable[[Check], Vector], least_steps: int = 1) -> Status:
    """Correct x until it is accurate or stops improving. The route must resolve every direction.

    A small residual is not yet a small error, so at least `least_steps` are taken.
    """
    problem, step = run.problem, 0
    before = run.resume()
    while not (status := run.monitor.interruption()):
        step += 1
        with np.errstate(over="ignore", invalid="ignore"):
            x = correction(before)
            x += before.x
        run.monitor.record(np.array([before.optimality]), x.copy)
        after = run.move_to(x)
        if not run.is_sound(after):
            break
        if step >= least_steps:
            if run.meets(after, run.aim):
                return Status.CONVERGED
            slowed = not (
                after.optimality < 0.25 * before.optimality
                or after.gradient_norm < 0.25 * before.gradient_norm
            )
            if slowed and step > 1:
                # Under the noise, the last correction may still have improved x.
                best = run.best if after.optimality > 2 * run.best.optimality else after
                if problem.settled(before, after) and problem.at_rounding_level(
                    best, run.b_norm, trusted=True
                ):
                    return run.accept_at_rounding_level(best)
                break
        before = after
    if status:
        return status
    with np.errstate(invalid="ignore"):
        last_move = after.x - before.x
    return (
        Status.INCONSISTENT
        if proves_inconsistent(run, [last_move], by_cg=False)
        else Status.STALLED
    )
