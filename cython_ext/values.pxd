# The types in which kernels read a matrix's values.

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .arrays cimport fetch

cdef struct One:  # values that are not stored
    char unused

ctypedef fused value_t:
    One
    float
    double

ctypedef fused stored_t:
    float
    double

ctypedef fused entry_t:
    int32_t
    int64_t
    float
    double

cdef enum:
    COMPARED_TOGETHER = 32


cdef inline int64_t first_break(
    const entry_t* a, int64_t lag, int rise, int64_t k, int64_t end
) noexcept nogil:
    """The first k from this on where a[k] is not a[k - lag] + rise, or `end`. Reals do not rise."""
    cdef entry_t differs = 0
    cdef int64_t i
    for i in range(k, min(k + lag, end)):  # most runs end at once
        if a[i] != a[i - lag] + rise:
            return i
    while k + COMPARED_TOGETHER <= end and not differs:
        fetch(a + k + 2048 // sizeof(entry_t), COMPARED_TOGETHER * sizeof(entry_t))
        for i in range(COMPARED_TOGETHER):
            if entry_t is float or entry_t is double:
                differs = 1 if a[k + i] != a[k + i - lag] else differs
            else:
                differs |= a[k + i] - a[k + i - lag] - rise
        k += 0 if differs else COMPARED_TOGETHER
    while k < end and a[k] == a[k - lag] + rise:
        k += 1
    return k


cdef inline bint fits_single(const floating* v, int64_t start, int64_t end) noexcept nogil:
    cdef int64_t k
    cdef double lost = 0.0
    if floating is double:  # a float always fits, even a NaN, which these tests would turn away
        if <float> v[start] != v[start] or <float> v[end - 1] != v[end - 1]:
            return False
        for k in range(start, end):
            lost = 1.0 if <float> v[k] != v[k] else lost
    return lost == 0


cdef inline floating times(const value_t* values, int64_t k, floating x) noexcept nogil:
    if value_t is One:
        return x
    else:
        return <floating> values[k] * x
