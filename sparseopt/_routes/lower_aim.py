"""Further steps for errors that show in the residual only far below `rtol`: along eigenvalues below
an incomplete factor's shift, beside data that outweigh the links between nodes, or in the turns of
a solid's stiff parts."""

import numpy as np
from scipy import sparse

from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.operators import Operator
from .._ext.vectors import extremes
from .._matrix import Symmetric
from .._problems.base import held
from .._result import Status
from .._types import Vector
from .base import Route

_FURTHER = 1e-4  # of the tolerance
_LEAST_AIM = 2e-14
_LEAST_STEPS = 24
_NEGLIGIBLE = 1e-6  # of b, for an x that is zero but for the tolerance
_LARGE_ERROR = 1e-4
_STIFF_FROM = 1e4  # times the least diagonal entry
_FIXED_FROM = 100  # times its other entries, for a row's diagonal


def tolerated_error(rtol: float) -> float:
    return min(1e3 * rtol, large_error(rtol))


def large_error(rtol: float) -> float:
    return max(10 * rtol, _LARGE_ERROR)


def visible_error(M: Operator, run: Run, solid: Symmetric | None) -> float:
    """The relative error of x, as given or with unit columns, if M is near the inverse. The matrix
    of an elastic `solid` shows more of it."""
    problem, best = run.problem, run.resume()
    if best.size < _NEGLIGIBLE * run.b_norm:
        return 0.0
    forces = held(best.residual if best.gradient is None else best.gradient)
    z = M.multiply(forces)
    sizes = [[problem.norm(v, unit) for v in (z, best.x)] for unit in (None, problem.squared_scale)]
    if solid is not None:
        sizes.append([_size_of_turns(solid, forces), sizes[0][1]])
    return max(error / size if size else 0.0 for error, size in sizes)


def _size_of_turns(solid: Symmetric, forces: Vector) -> float:
    """A stiff part turns at the cost of the soft ones around it, which no cycle on translations
    shows. So the forces are measured on their scale, except in rows that are fixed."""
    least, largest = extremes(solid.diagonal)
    if largest < _STIFF_FROM * least:
        return 0.0
    rows = solid.full.to_scipy()
    ties = abs(rows - sparse.diags_array(rows.diagonal())) @ np.ones(solid.size)
    is_free = _FIXED_FROM * ties > solid.diagonal
    softest = np.min(solid.diagonal, where=is_free, initial=np.inf)
    return float(np.linalg.norm(forces[is_free] / softest))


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
