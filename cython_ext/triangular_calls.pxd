# What `triangular_kernels` is called with.

from libc.stdint cimport int32_t

cdef struct Segment:  # consecutive columns of L, in the matrix's own numbering
    Py_ssize_t columns, entries
    const int32_t* pivots
    const int32_t* lengths
    const double* inverse_d
    const int32_t* rows
    const void* values
    bint single_values
    double energy  # its share of r'(L D L')^-1 r, after the forward pass

# z = D^-1 L^-1 z, or else z = L'^-1 z.
ctypedef void (*TriangularKernel)(Segment* L, double* z, bint is_forward) noexcept nogil
