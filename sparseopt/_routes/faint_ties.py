"""Sets of levels of two effects that only rows of very small weight tie to the rest.

Adding 1 to such a set's levels of one effect, and -1 to its levels of the other, changes only those
rows. CG can meet its tolerance without ever moving that way, and leave them badly fitted.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._problems.least_squares import LeastSquaresProblem
from .._types import Array

FAINT_FROM = 5e3  # the ratio of the largest row to the least
_FIRST_CUT, _CUTS_APART = 1e-4, 1e-2  # in squares of the rows
_MOST_CUTS = 12


def _sets(size: int, tails: Array, heads: Array) -> Array:
    graph = sparse.coo_array((np.ones(len(tails), bool), (tails, heads)), shape=(size, size))
    labels: Array = connected_components(graph, directed=False)[1]
    return labels


def least_singular_value(problem: LeastSquaresProblem, first: range, second: range) -> float:
    """Roughly an upper bound, with unit columns, for a matrix whose rows each hold one value."""
    assert problem.matrix is not None
    A, size = problem.matrix.to_scipy(), problem.shape[1]
    E, F = (A[:, effect.start : effect.stop] for effect in (first, second))
    ties = np.flatnonzero(np.diff(E.indptr) & np.diff(F.indptr))
    ties = ties[E.data[E.indptr[ties]] * F.data[F.indptr[ties]] != 0]
    tails, heads = first.start + E.indices[E.indptr[ties]], second.start + F.indices[F.indptr[ties]]
    squares = E.data[E.indptr[ties]].astype(np.float64) ** 2
    whole, least = _sets(size, tails, heads), math.inf
    damping = 0.0 if problem.damping is None else problem.damping**2
    cut = _FIRST_CUT * squares.max(initial=0.0)
    for _ in range(_MOST_CUTS):
        if (is_firm := squares >= cut).all():
            break
        sets = _sets(size, tails[is_firm], heads[is_firm])
        masses = np.bincount(sets, problem.squared_scale)
        crosses = sets[tails] != sets[heads]
        held = sum(
            np.bincount(sets[e[crosses]], squares[crosses], len(masses)) for e in (tails, heads)
        )
        # Moving the heaviest set of a connected whole is nearly a null vector, which is harmless.
        heaviest = np.zeros(size)
        np.maximum.at(heaviest, whole, masses[sets])
        is_adrift = np.bincount(sets, masses[sets] < heaviest[whole]) > 0
        held = held + np.bincount(sets, np.broadcast_to(damping, size))
        least = min(least, np.min(held[is_adrift] / masses[is_adrift], initial=math.inf))
        cut *= _CUTS_APART
    return math.sqrt(least)
