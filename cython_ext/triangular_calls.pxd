# What `triangular_kernels` is called with.

from libc.stdint cimport int32_t

from .arrays cimport address, doubles, ints

cdef struct Segment:  # consecutive columns of L, in the matrix's own numbering
    Py_ssize_t columns, entries
    int32_t* pivots
    int32_t* lengths
    double* inverse_d
    int32_t* rows
    void* values
    bint single_values
    Py_ssize_t column, entry  # where the substitution is
    double energy  # its share of r'(L D L')^-1 r, after the forward pass

# Goes on to the column `until`: forwards with z = D^-1 L^-1 z, or backwards with z = L'^-1 z.
ctypedef void (*TriangularKernel)(Segment* L, double* z, Py_ssize_t until) noexcept nogil


cdef inline Segment segment_of(tuple arrays) except *:
    pivots, lengths, inverse_d, rows, values = arrays
    return Segment(
        len(pivots), len(rows), ints(pivots), ints(lengths), doubles(inverse_d), ints(rows),
        address(values), values.itemsize == 4, 0, 0, 0.0,
    )
