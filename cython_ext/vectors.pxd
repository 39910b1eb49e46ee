from libc.string cimport memset

from .kernel_calls cimport Sums, VectorCall

# The length, precision and split of a family of vectors.
cdef struct Space:
    Py_ssize_t size
    int parts
    bint single

cdef Space space_for(Py_ssize_t size, int threads, bint single) noexcept nogil
cdef object new_vector(Space space)
cdef void* checked(object vector, Space space) except? NULL

cdef Sums run(Space space, VectorCall call) noexcept nogil
cdef Sums combine(
    Space space, void* y, double a, const void* x, double b, const void* w
) noexcept nogil
cdef double combine_scaled(
    Space space, void* y, double a, const void* w, const void* x, double b
) noexcept nogil
cdef Sums scale(
    Space space, void* y, double a, const void* w, const void* x, double b
) noexcept nogil
cdef void advance(
    Space space, void* x, double a, void* p, double c, const void* w, const void* z, double b
) noexcept nogil
cdef VectorCall advancing(
    Space space, void* x, double a, void* p, double c, const void* w, const void* z, double b
) noexcept nogil
cdef VectorCall advancing_twice(
    Space space, void* x, double a, void* q, double d, void* p, double c, const void* z, double b
) noexcept nogil
cdef double advance_three_terms(
    Space space, void* x, double a, void* p, double b, double c, const void* z, double d, void* q
) noexcept nogil
cdef double dot(Space space, const void* x, const void* w, const void* y) noexcept nogil


cdef inline void* element(Space space, const void* vector, Py_ssize_t index) noexcept nogil:
    return <char*> vector + index * (4 if space.single else 8)


cdef inline void clear(Space space, void* vector, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    if hi > lo:
        memset(element(space, vector, lo), 0, (hi - lo) * (4 if space.single else 8))


cdef inline void sum_buffers(
    Space space, void* total, const double* buffers, Py_ssize_t stride, int count
) noexcept nogil:
    cdef int k
    for k in range(count):
        combine(space, total, 1.0, buffers + k * stride, k > 0, NULL)
