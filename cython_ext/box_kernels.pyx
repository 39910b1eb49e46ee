"""The two passes over vectors that a step of `projected_lbfgs` makes.

F selects the variables that g, which is minus the gradient, does not press against a bound.
"""

from cpython.pycapsule cimport PyCapsule_New

from .kernel_calls cimport PAIRS, BoxCall, BoxKernel, BoxSums

cdef enum:
    STRIP = 256  # elements whose masked copies stay in the innermost cache


cdef inline bint is_free(double x, double g, double lo, double hi) noexcept nogil:
    return ((g > 0) & (x < hi)) | ((g <= 0) & (x > lo))


cdef inline double dot(Py_ssize_t n, const double* u, const double* v) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n):
        total += u[i] * v[i]
    return total


cdef void measure(const BoxCall* call, BoxSums* sums, Py_ssize_t at, Py_ssize_t n) noexcept nogil:
    """g -= length y for the newest pair, then the inner products of the two-loop recursion."""
    cdef double[STRIP] free_g, free_w, weighted
    cdef const double* x = call.x + at
    cdef const double* lo = call.lo + at
    cdef const double* hi = call.hi + at
    cdef const double* w = call.weights + at
    cdef const double* newest = call.y[0] + at
    cdef double* g = call.g + at
    cdef double keep, length = call.length
    cdef Py_ssize_t i
    cdef int j, k
    for i in range(n):
        g[i] -= length * newest[i]
    for i in range(n):
        keep = 1.0 if is_free(x[i], g[i], lo[i], hi[i]) else 0.0
        free_g[i], free_w[i] = keep * g[i], keep * w[i]
    for i in range(n):
        weighted[i] = free_w[i] * g[i]
    sums.gg += dot(n, free_g, free_g)
    sums.gwg += dot(n, weighted, free_g)
    for j in range(call.pairs):
        sums.sg[j] += dot(n, call.s[j] + at, free_g)
        sums.sy[j] += dot(n, call.s[j] + at, newest)
        for i in range(n):
            weighted[i] = free_w[i] * call.y[j][at + i]
        sums.ywg[j] += dot(n, weighted, g)
        for k in range(j + 1):
            sums.ywy[j][k] += dot(n, weighted, call.y[k] + at)


cdef void propose(const BoxCall* call, BoxSums* sums, Py_ssize_t at, Py_ssize_t n) noexcept nogil:
    """trial = P(x + F (gamma W (g - Y a) + S c)); the step to it replaces the oldest s."""
    cdef double[STRIP] d
    cdef const double* x = call.x + at
    cdef const double* g = call.g + at
    cdef const double* lo = call.lo + at
    cdef const double* hi = call.hi + at
    cdef const double* w = call.weights + at
    cdef double* trial = call.trial + at
    cdef double* step = call.s[PAIRS - 1] + at
    cdef double moved, slope = 0, size = 0, changes = 0
    cdef Py_ssize_t i
    cdef int j
    for i in range(n):
        d[i] = g[i]
    for j in range(call.pairs):
        for i in range(n):
            d[i] -= call.a[j] * call.y[j][at + i]
    for i in range(n):
        d[i] *= call.gamma * w[i]
    for j in range(call.pairs):
        for i in range(n):
            d[i] += call.c[j] * call.s[j][at + i]
    for i in range(n):
        moved = d[i]
        moved = x[i] + (moved if is_free(x[i], g[i], lo[i], hi[i]) else 0.0)
        moved = lo[i] if moved < lo[i] else moved
        d[i] = hi[i] if moved > hi[i] else moved
    for i in range(n):
        changes += (
            1.0 if ((d[i] > lo[i]) & (d[i] < hi[i])) != ((x[i] > lo[i]) & (x[i] < hi[i])) else 0.0
        )
    for i in range(n):
        trial[i] = d[i]
    for i in range(n):
        moved = d[i] - x[i]
        slope += moved * g[i]
        size += moved * moved / w[i]
        step[i] = moved
    sums.slope += slope
    sums.size += size
    sums.changes += changes


cdef void run(const BoxCall* call, BoxSums* sums, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    while lo < hi:
        if call.proposing:
            propose(call, sums, lo, min(hi - lo, <Py_ssize_t> STRIP))
        else:
            measure(call, sums, lo, min(hi - lo, <Py_ssize_t> STRIP))
        lo += STRIP


cdef BoxKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
