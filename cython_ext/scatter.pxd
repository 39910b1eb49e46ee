# Updates of z at the places j[:n].
#
# Places are read in groups before anything is stored. Many virtual machines let no load pass a
# store whose address is unknown, which would make each entry wait for the one before it.

from cython cimport floating
from libc.stdint cimport int32_t

from . cimport unrolling  # no-cython-lint

cdef extern from *:
    """
    #ifdef __GNUC__
    #define so_finish_loads() __asm__ volatile("" ::: "memory")
    #define so_disguise(n) __asm__("" : "+r"(n))
    #else
    #define so_finish_loads()
    #define so_disguise(n)
    #endif
    """
    # Keeps the compiler from moving the loads before it down among the stores that follow.
    void finish_loads "so_finish_loads"() nogil
    # Keeps it from holding 8 n for later as well as n, which it has no registers for.
    void disguise "so_disguise"(Py_ssize_t n) nogil


cdef inline void subtract_at(
    double* z, const int32_t* j, Py_ssize_t n, double a, const floating* v
) noexcept nogil:
    """z[j] -= a v."""
    cdef Py_ssize_t c0, c1, c2, c3, k = 0
    while k + 3 < n:
        c0, c1, c2, c3 = j[k], j[k + 1], j[k + 2], j[k + 3]
        z[c0] -= a * v[k]
        z[c1] -= a * v[k + 1]
        z[c2] -= a * v[k + 2]
        z[c3] -= a * v[k + 3]
        k += 4
    if k + 1 < n:
        c0, c1 = j[k], j[k + 1]
        z[c0] -= a * v[k]
        z[c1] -= a * v[k + 1]
        k += 2
    if k < n:
        z[j[k]] -= a * v[k]


cdef inline double mixed(
    const double* w, const double* v, Py_ssize_t stride, int terms
) noexcept nogil:
    cdef double total = w[0] * v[0] + w[1] * v[stride]
    if terms == 3:
        total += w[2] * v[2 * stride]
    elif terms == 4:
        total += w[2] * v[2 * stride] + w[3] * v[3 * stride]
    return total


cdef inline void subtract_columns_at(
    double* z, const int32_t* j, Py_ssize_t n,
    const double* a, Py_ssize_t a_stride, const double* v, Py_ssize_t stride, int terms,
) noexcept nogil:
    """z[j] -= V a, for 2 to 4 columns. `terms` should be a literal, for the compiler to fold."""
    cdef Py_ssize_t c0, c1, c2, c3, k = 0
    cdef double[4] w
    for c0 in range(terms):
        w[c0] = a[c0 * a_stride]
    while k + 3 < n:
        c0, c1, c2, c3 = j[k], j[k + 1], j[k + 2], j[k + 3]
        z[c0] -= mixed(w, v + k, stride, terms)
        z[c1] -= mixed(w, v + k + 1, stride, terms)
        z[c2] -= mixed(w, v + k + 2, stride, terms)
        z[c3] -= mixed(w, v + k + 3, stride, terms)
        k += 4
    for k in range(k, n):
        z[j[k]] -= mixed(w, v + k, stride, terms)
