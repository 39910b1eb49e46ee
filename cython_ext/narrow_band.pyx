"""L D L' of a band so narrow that a BLAS call for each column would outweigh its arithmetic."""

cimport numpy as cnp
from libc.stdint cimport int64_t

from .arrays cimport Compressed, doubles, new_doubles, view
from .right_sides cimport as_sides, count_of

cnp.import_array()


cdef inline bint factor(double* column, int64_t size, int width) noexcept nogil:
    """Each column holds its diagonal, which becomes 1 / d, and the `width` entries below it."""
    cdef double reciprocal, multiplier
    cdef int64_t _j
    cdef int i, k
    for _j in range(size):
        if not column[0] > 0:
            return False
        reciprocal = column[0] = 1 / column[0]
        for k in range(1, width + 1):
            multiplier = column[k] * reciprocal
            for i in range(k, width + 1):
                column[k * width + i] -= multiplier * column[i]
            column[k] = multiplier
        column += width + 1
    return True


cdef inline void substitute(
    const double* column, double* x, int64_t size, int width
) noexcept nogil:
    """x has `width` zeros behind it."""
    cdef double value
    cdef int64_t j
    cdef int k
    for j in range(size):
        value = x[j]
        for k in range(1, width + 1):
            x[j + k] -= column[k] * value
        column += width + 1
    for j in range(size - 1, -1, -1):
        column -= width + 1
        value = x[j] * column[0]
        for k in range(width, 0, -1):  # the nearest last: it is still being computed
            value -= column[k] * x[j + k]
        x[j] = value


cdef class NarrowBand:
    """A Cholesky back end. It reads the upper triangle of `matrix.stored`."""

    name = "the band kernel"
    uses_blas_threads = False

    cdef Compressed A
    cdef const double* scale
    cdef double* values
    cdef int width
    cdef tuple owned

    def __init__(self, matrix, int bandwidth):
        self.A, self.scale, self.width = view(matrix.stored), doubles(matrix.scale), bandwidth
        # With spare columns, for the last ones to update.
        values = new_doubles((self.A.rows + bandwidth) * (bandwidth + 1), True)
        self.values, self.owned = doubles(values), (matrix.stored, matrix.scale, values)

    cdef void fill(self, double shift) noexcept nogil:
        cdef double* column = self.values
        cdef int64_t i, j, k
        for i in range(self.A.rows):
            for k in range(self.width + 1):
                column[k] = 0.0 if k else 1 + shift
            for k in range(self.A.offsets[i], self.A.offsets[i + 1]):
                j = self.A.columns[k]
                if j > i:
                    column[j - i] = self.A.values[k] * self.scale[i] * self.scale[j]
            column += self.width + 1

    def factorize(self, double shift):
        cdef bint definite
        with nogil:
            self.fill(shift)
            if self.width == 1:  # literal widths let the compiler remove the inner loops
                definite = factor(self.values, self.A.rows, 1)
            elif self.width == 2:
                definite = factor(self.values, self.A.rows, 2)
            else:
                definite = factor(self.values, self.A.rows, self.width)
        return definite

    def solve(self, b):
        cdef int64_t i, _side, n = self.A.rows
        b = as_sides(b, n)
        out = new_doubles(b.size + self.width)
        cdef int64_t sides = count_of(b)
        cdef const double* given = doubles(b)
        cdef double* x = doubles(out)
        with nogil:
            for _side in range(sides):
                for i in range(n):
                    x[i] = given[i] * self.scale[i]
                for i in range(n, n + self.width):
                    x[i] = 0.0
                if self.width == 1:
                    substitute(self.values, x, n, 1)
                elif self.width == 2:
                    substitute(self.values, x, n, 2)
                else:
                    substitute(self.values, x, n, self.width)
                for i in range(n):
                    x[i] *= self.scale[i]
                given, x = given + n, x + n
        return out[:b.size].reshape(b.shape)
