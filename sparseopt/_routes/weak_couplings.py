"""Tests the cycles of a layout for errors that the residual would hide.

They leave out what joins the fields to each other, or to extra unknowns. Where a smooth field can
nearly take over from an offset, or from another field, that leaves an isolated tiny eigenvalue. CG
may meet its tolerance without ever finding it. A problem whose answer is known shows that.
"""

import functools

import numpy as np

from .._ext.cg import CG
from .._ext.operators import Operator
from .._preconditioners.grid_layouts import Layout
from .._preconditioners.seams import shape_of
from .._problems.base import Problem, largest_magnitude
from .._problems.least_squares import LeastSquaresProblem
from .._types import Vector

# The error must fall to the first share before the residual falls to the second.
_FOUND, _HIDDEN = 1e-3, 1e-7
_SAMPLED_EVERY = 97


def _smooth_fields(layout: Layout, units: Vector) -> Vector:
    """With zeros for the extras: any multiple of those alone is found in one step."""
    random, answer = np.random.default_rng(0), np.zeros(len(units))

    def wave(nodes: int) -> Vector:
        return 2 + np.cos(random.uniform(4, 6) * (np.arange(nodes) / nodes + random.random()))

    for stencil, field in zip(layout.stencils, layout.places, strict=True):
        waves = functools.reduce(np.multiply.outer, map(wave, shape_of(stencil)))
        unit = np.median(units[layout.nodes][field][::_SAMPLED_EVERY])
        size = random.choice([-1, 1]) * random.uniform(1, 2) * unit
        answer[layout.nodes][field] = size * waves.ravel()
    return answer


def are_resolved(problem: Problem, layout: Layout, M: Operator, most_steps: int) -> bool:
    """Whether CG with M finds a known answer in so many steps, and before its residual is small."""
    assert problem.source is not None
    units = problem.source.form().scale
    if layout.coupling is None and layout.nodes == slice(0, len(units)):
        return True
    if isinstance(problem, LeastSquaresProblem):
        H, weights = problem.normal_operator(), problem.weights.entries
    else:
        H, weights = problem.operator, None  # as in the accuracy rules

    def by_field(v: Vector) -> Vector:
        return np.array([largest_magnitude(v[layout.nodes][field]) for field in layout.places])

    answer = problem.without_idle_entries(_smooth_fields(layout, units))
    r = H.multiply(answer)
    goals, floor = _FOUND * by_field(answer), _HIDDEN * problem.norm(r, weights)
    iteration = CG(H, M, r)  # which keeps its residual in r
    while iteration.steps < most_steps and len(iteration.run(1)):
        if np.all(by_field(answer - iteration.iterate()) <= goals):
            return True
        if problem.norm(r, weights) <= floor:
            break
    return False
