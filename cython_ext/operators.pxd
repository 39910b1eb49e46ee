from .kernel_calls cimport Sums
from .vectors cimport Space


cdef class Operator:
    cdef readonly Py_ssize_t rows, cols
    cdef readonly int threads
    cdef readonly bint takes_single  # whether float32 vectors are accepted

    cdef Space domain(self, bint single) noexcept nogil
    cdef Space image(self, bint single) noexcept nogil
    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil
    cdef int complete(self, double* squares) except -1 nogil
    cdef int apply_adjoint(self, bint single, void* z, const void* y) except -1 nogil
    cdef int sweep(
        self, bint single, void* z, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil


cdef class Diagonal(Operator):
    cdef readonly object entries
    cdef object rounded
    cdef const void* data[2]

    cdef const void* prepare(self, bint single) except? NULL
