"""Solves with a block triangular matrix: its rows as they stand, and a dense LU of each block."""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t
from scipy.linalg.cython_lapack cimport dgetrf

from .arrays cimport Compressed, doubles, ints, keep, new_doubles, view
from .vectors cimport Space, checked

import numpy as np

cdef double LEAST_PIVOT = 1e-13  # of its row; a smaller one may be rounding, and would blow x up

cdef struct Block:
    int size
    const int32_t* rows
    double* factor  # by columns, and then the scale of each row
    int* pivots


cdef bint factor_block(const Compressed* A, Block block, int32_t* places) noexcept nogil:
    """False if it is singular. `places` is all zeros, before and after."""
    cdef int i, info, size = block.size
    cdef int64_t k
    cdef double largest
    cdef double* scales = block.factor + size * size
    for i in range(size):
        places[block.rows[i]] = i + 1
    for i in range(size):
        largest = 0.0
        for k in range(A.offsets[block.rows[i]], A.offsets[block.rows[i] + 1]):
            if places[A.columns[k]]:
                largest = max(largest, fabs(A.values[k]))
        scales[i] = largest or 1.0
        for k in range(A.offsets[block.rows[i]], A.offsets[block.rows[i] + 1]):
            if places[A.columns[k]]:
                block.factor[(places[A.columns[k]] - 1) * size + i] = A.values[k] / scales[i]
    for i in range(size):
        places[block.rows[i]] = 0
    dgetrf(&size, &size, block.factor, &size, block.pivots, &info)
    for i in range(size):
        if not fabs(block.factor[i * size + i]) > LEAST_PIVOT:
            return False
    return True


cdef void solve_block(Block block, double* y) noexcept nogil:
    cdef Py_ssize_t i, j, size = block.size
    cdef const double* column = block.factor + size * size
    cdef double known
    for i in range(size):
        y[i] /= column[i]
    for i in range(size):
        y[i], y[block.pivots[i] - 1] = y[block.pivots[i] - 1], y[i]
    for j in range(size):
        column, known = block.factor + j * size, y[j]
        for i in range(j + 1, size):
            y[i] -= column[i] * known
    for j in range(size - 1, -1, -1):
        column = block.factor + j * size
        y[j] = known = y[j] / column[j]
        for i in range(j):
            y[i] -= column[i] * known


cdef inline double left_over(
    const Compressed* A, int32_t row, const double* b, const double* x
) noexcept nogil:
    """x is still zero within the row's own block."""
    cdef int64_t k
    cdef double total = b[row]
    for k in range(A.offsets[row], A.offsets[row + 1]):
        total -= A.values[k] * x[A.columns[k]]
    return total


cdef class BlockSubstitution:
    """`order` and `starts` are those of `strong_components`."""

    cdef Compressed A
    cdef const double* diagonal
    cdef const int32_t* order
    cdef const int32_t* starts
    cdef Py_ssize_t count, largest
    cdef Block first
    cdef list owned

    def __init__(self, matrix, diagonal, order, starts):
        sizes = np.diff(starts)
        self.count, self.largest = len(sizes), sizes.max(initial=1)
        sizes = sizes[sizes > 1].astype(np.int64)
        self.owned, self.A = [matrix, diagonal, order, starts], view(matrix)
        self.diagonal, self.order, self.starts = doubles(diagonal), ints(order), ints(starts)
        self.first.factor = <double*> keep(self.owned, 8 * (sizes * (sizes + 1)).sum(), True)
        self.first.pivots = <int*> keep(self.owned, sizeof(int) * sizes.sum())
        places = np.zeros(len(order), np.int32)
        cdef int32_t* scratch = ints(places)
        cdef bint is_regular
        with nogil:
            is_regular = self.factor(scratch)
        if not is_regular:
            raise np.linalg.LinAlgError("a block on the diagonal is singular, or nearly so")

    cdef inline void move_on(self, Block* block, Py_ssize_t number) noexcept nogil:
        """From the block before it."""
        if block.size > 1:
            block.factor += block.size * (block.size + 1)
            block.pivots += block.size
        block.size = self.starts[number + 1] - self.starts[number]
        block.rows = self.order + self.starts[number]

    cdef bint factor(self, int32_t* places) noexcept nogil:
        cdef Block block = self.first
        cdef Py_ssize_t number
        for number in range(self.count):
            self.move_on(&block, number)
            if block.size == 1:
                if self.diagonal[block.rows[0]] == 0:
                    return False
            elif not factor_block(&self.A, block, places):
                return False
        return True

    def solve(self, b):
        cdef const double* given = <const double*> checked(b, Space(self.A.rows, 1, False))
        x, scratch = new_doubles(self.A.rows, True), new_doubles(self.largest)
        cdef double* found = doubles(x)
        cdef double* y = doubles(scratch)
        cdef Block block = self.first
        cdef Py_ssize_t number, i
        with nogil:
            for number in range(self.count):
                self.move_on(&block, number)
                if block.size == 1:
                    i = block.rows[0]
                    found[i] = left_over(&self.A, i, given, found) / self.diagonal[i]
                    continue
                for i in range(block.size):
                    y[i] = left_over(&self.A, block.rows[i], given, found)
                solve_block(block, y)
                for i in range(block.size):
                    found[block.rows[i]] = y[i]
        return x
