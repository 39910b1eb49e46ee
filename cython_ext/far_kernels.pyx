"""Products with one block of rows whose columns are scattered far beyond the core's own caches.

Most entries wait for a cache line, so the simplest loop serves, if it asks for them early enough.
"""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .arrays cimport prefetch
from .finish cimport finish
from .kernel_calls cimport (
    ALL_ONES, BLOCK_ROWS, FLOAT32, GATHER, LOOK_AHEAD, SCATTER, CsrKernel, Span,
)
from .values cimport One, times, value_t

cdef enum:
    READ_AHEAD = 512  # entries


cdef inline void fetch_later(const floating* x, const int32_t* j, const value_t* v) noexcept nogil:
    prefetch(x + j[LOOK_AHEAD])
    prefetch(j + READ_AHEAD)
    if value_t is not One:
        prefetch(v + READ_AHEAD)


cdef void by_far_rows(Span* span, const value_t* v, floating* z) noexcept nogil:
    cdef const floating* x = <const floating*> span.call.x
    cdef const int32_t* j = <const int32_t*> span.block.columns
    cdef const int64_t* offsets = span.offsets + span.lo
    cdef floating[BLOCK_ROWS] sums
    cdef floating* t = &sums[0]
    cdef floating total
    cdef Py_ssize_t i, count = span.hi - span.lo
    cdef int64_t k
    if span.call.product == SCATTER:
        t = <floating*> span.call.y + span.lo
    else:
        for i in range(count):
            total = 0
            for k in range(offsets[i], offsets[i + 1]):
                fetch_later(x, j + k, v + k)
                total += times(v, k, x[j[k]])
            t[i] = total
        finish(span, t, span.lo, count)
    if span.call.product != GATHER:
        for i in range(count):
            total = t[i]
            for k in range(offsets[i], offsets[i + 1]):
                fetch_later(<const floating*> z, j + k, v + k)
                z[j[k]] += times(v, k, total)


cdef inline void choose_values(Span* span, floating* z) noexcept nogil:
    if span.block.value_type == ALL_ONES:
        by_far_rows(span, <const One*> span.block.values, z)
    elif span.block.value_type == FLOAT32:
        by_far_rows(span, <const float*> span.block.values, z)
    elif floating is double:  # float32 vectors meet only float32 matrices
        by_far_rows(span, <const double*> span.block.values, z)


cdef void run(Span* span) noexcept nogil:
    """For a block of int32 columns that has a sequel."""
    if span.call.single:
        choose_values(span, <float*> span.z)
    else:
        choose_values(span, <double*> span.z)


cdef CsrKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
