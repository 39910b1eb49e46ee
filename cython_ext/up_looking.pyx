"""L D L' a row at a time, for a small factor whose columns are too short to be worth panels."""

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, keep, new_doubles, view
from .right_sides cimport as_sides, count_of, shaped_like
from .scatter cimport subtract_at

cnp.import_array()

cdef struct Column:  # below the diagonal
    int32_t start, length


cdef class UpLooking:
    """A Cholesky back end, for under 2^31 entries."""

    name = "the built-in kernel"
    uses_blas_threads = False

    cdef Compressed A
    cdef const double* scale
    cdef const int32_t* old
    cdef const int32_t* parent
    cdef int32_t* new
    cdef Column* columns
    cdef int32_t* rows
    cdef double* values
    cdef double* inverse_d
    cdef list owned

    def __init__(self, matrix, analysis):
        self.owned = [matrix.full, matrix.scale, analysis]
        self.A, self.scale = view(matrix.full), doubles(matrix.scale)
        self.old, self.parent = ints(analysis.order), ints(analysis.parent)
        cdef const int32_t* counts = ints(analysis.counts)
        cdef int32_t j, entries = 0, n = self.A.rows
        self.new = <int32_t*> keep(self.owned, n * sizeof(int32_t))
        self.columns = <Column*> keep(self.owned, n * sizeof(Column))
        for j in range(n):
            self.new[self.old[j]], self.columns[j] = j, Column(entries, 0)
            entries += counts[j] - 1
        self.rows = <int32_t*> keep(self.owned, entries * sizeof(int32_t))
        self.values = <double*> keep(self.owned, entries * sizeof(double))
        self.inverse_d = <double*> keep(self.owned, n * sizeof(double))

    cdef int32_t load_row(self, int32_t i, double* x, int32_t* seen, int32_t* stack) noexcept nogil:
        """Its pattern in L is the paths up the tree to i. Returns where in `stack` that starts."""
        cdef int32_t j, length, top = self.A.rows, row = self.old[i]
        cdef int64_t k
        seen[i] = i
        for k in range(self.A.offsets[row], self.A.offsets[row + 1]):
            j, length = self.new[self.A.columns[k]], 0
            if j >= i:
                continue
            x[j] = self.A.values[k] * self.scale[row] * self.scale[self.A.columns[k]]
            while seen[j] != i:
                stack[length], seen[j] = j, i
                j, length = self.parent[j], length + 1
            while length:  # descendants come before their ancestors
                top, length = top - 1, length - 1
                stack[top] = stack[length]
        return top

    def factorize(self, double shift):
        cdef int32_t i, j, k, end, n = self.A.rows
        cdef list work = []
        cdef double* x = <double*> keep(work, n * sizeof(double), True)
        cdef int32_t* seen = <int32_t*> keep(work, 2 * n * sizeof(int32_t))
        cdef int32_t* stack = seen + n
        cdef Column column
        cdef double value, pivot = 1.0
        with nogil:
            for i in range(n):
                pivot, self.columns[i].length = 1 + shift, 0
                for k in range(self.load_row(i, x, seen, stack), n):
                    j = stack[k]
                    value, column, x[j] = x[j], self.columns[j], 0.0
                    end = column.start + column.length
                    subtract_at(
                        x, self.rows + column.start, column.length, value,
                        self.values + column.start,
                    )
                    self.rows[end], self.values[end] = i, value * self.inverse_d[j]
                    self.columns[j].length += 1
                    pivot -= value * self.values[end]
                if not pivot > 0:
                    break
                self.inverse_d[i] = 1 / pivot
        return pivot > 0

    cdef void substitute(self, double* x) noexcept nogil:
        cdef Column column
        cdef int32_t j, k
        cdef double value
        for j in range(self.A.rows):
            column = self.columns[j]
            subtract_at(
                x, self.rows + column.start, column.length, x[j], self.values + column.start
            )
        for j in range(self.A.rows - 1, -1, -1):
            column, value = self.columns[j], x[j] * self.inverse_d[j]
            for k in range(column.start + column.length - 1, column.start - 1, -1):
                value -= self.values[k] * x[self.rows[k]]
            x[j] = value

    def solve(self, b):
        cdef int64_t i, _side, n = self.A.rows
        b = as_sides(b, n)
        out, work = shaped_like(b), new_doubles(n)
        cdef int64_t sides = count_of(b)
        cdef const double* given = doubles(b)
        cdef double* answer = doubles(out)
        cdef double* x = doubles(work)
        with nogil:
            for _side in range(sides):
                for i in range(n):
                    x[self.new[i]] = given[i] * self.scale[i]
                self.substitute(x)
                for i in range(n):
                    answer[i] = x[self.new[i]] * self.scale[i]
                given, answer = given + n, answer + n
        return out
