"""Reads a recurrence's estimates, which come as a row of two for each step.

On a short run, each NumPy call in place of these loops would take as long as a step.
"""

from libc.math cimport INFINITY, fmin

from .arrays cimport doubles, new_doubles

import numpy as np


def make_relative(rows, double b_norm):
    """From (||r||, ||D^-1 A'r||) to the two ratios of the accuracy rule, in place.

    Returns the lesser of each pair: the optimality.
    """
    cdef Py_ssize_t step, steps = len(rows)
    optimality = new_doubles(steps)
    cdef double* row = doubles(rows)
    for step in range(steps):
        row[1] /= max(row[0], 1e-150)
        row[0] /= b_norm
        doubles(optimality)[step] = fmin(row[0], row[1])
        row += 2
    return optimality


def least_slope(rows, double residual):
    """The least second ratio among the steps whose first exceeds `residual`."""
    rows = np.ascontiguousarray(rows, np.float64)
    cdef const double* pairs = doubles(rows)
    cdef double least = INFINITY
    cdef Py_ssize_t step
    for step in range(len(rows)):
        if pairs[2 * step] > residual:
            least = fmin(least, pairs[2 * step + 1])
    return least
