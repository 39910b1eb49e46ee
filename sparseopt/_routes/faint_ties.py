"""Sets of levels of two effects that only rows of very small weight tie to the rest.

Adding 1 to such a set's levels of one effect, and -1 to its levels of the other, changes only those
rows. CG can meet its tolerance without ever moving that way, and leave them badly fitted.
"""

import math

import numpy as np

from .._ext.ties import merged, ties_between
from .._problems.least_squares import LeastSquaresProblem

FAINT_FROM = 5e3  # the ratio of the largest row to the least
_FIRST_CUT, _CUTS_APART = 1e-4, 1e-2  # in squares of the rows
_MOST_CUTS = 12


def least_singular_value(problem: LeastSquaresProblem, first: range, second: range) -> float:
    """Roughly an upper bound, with unit columns, for a matrix whose rows each hold one value."""
    assert problem.matrix is not None
    ties, size = ties_between(problem.matrix.standard(), first, second), problem.shape[1]
    damping = 0.0 if problem.damping is None else problem.damping**2
    sets, least = np.arange(size, dtype=np.int32), math.inf
    cut = _FIRST_CUT * ties[2].max(initial=0.0)
    for _ in range(_MOST_CUTS):
        sets, (tails, heads, squares) = merged(sets, ties, cut), ties
        if not len(crossing := np.flatnonzero(sets.take(tails) != sets.take(heads))):
            break
        ties = tails, heads, squares = tails[crossing], heads[crossing], squares[crossing]
        whole, masses = merged(sets, ties, 0.0), np.bincount(sets, problem.squared_scale)
        held = sum(np.bincount(sets[ends], squares, len(masses)) for ends in (tails, heads))
        # Moving the heaviest set of a connected whole is nearly a null vector, which is harmless.
        heaviest = np.zeros(size)
        np.maximum.at(heaviest, whole, masses[sets])
        is_adrift = np.bincount(sets, masses[sets] < heaviest[whole]) > 0
        held = held + np.bincount(sets, np.broadcast_to(damping, size))
        least = min(least, np.min(held[is_adrift] / masses[is_adrift], initial=math.inf))
        cut *= _CUTS_APART
    return math.sqrt(least)
