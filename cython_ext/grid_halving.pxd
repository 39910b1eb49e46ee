from .grid_calls cimport Axis, GridKernels

cdef struct Transfer:
    Axis axis
    int parts

cdef const GridKernels* kernels

cdef void restrict_to(const Transfer* transfer, const double* fine, double* coarse) noexcept nogil
cdef void prolong(const Transfer* transfer, const double* coarse, double* fine) noexcept nogil


cdef class Halving:
    cdef Transfer transfer
    cdef int along
    cdef readonly tuple shape
    cdef readonly Py_ssize_t size
