"""The threaded vector primitives from which every recurrence is written.

A NULL `w` stands for all ones. Sums are accumulated in float64.
"""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from .arrays cimport address, doubles, new_doubles
from .kernel_calls cimport (
    ADVANCE, ADVANCE_THREE_TERMS, ADVANCE_TWICE, COMBINE, COMBINE_SCALED, DOT, SCALE, VectorCall,
    VectorKernel,
)
from .parallel cimport MARGIN, MAX_PARTS, even_bound, parts_for, run_parts
from .relay cimport Leg, even_stretch, is_first, run_relay

from .cpu import kernel_capsule

cnp.import_array()

cdef VectorKernel kernel = <VectorKernel> PyCapsule_GetPointer(
    kernel_capsule("vector_kernels"), NULL
)

cdef struct Job:
    VectorCall* call
    Space space
    Sums[MAX_PARTS] sums

cdef struct Zeros:
    Space space
    void* data

cdef struct Addition:
    Space space
    const double* x
    const double* y
    double* total


cdef void run_leg(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t lo, hi
    lo, hi = even_stretch(leg, job.space.size, job.space.parts)
    cdef Sums sums = kernel(job.call, lo, hi, job.space.size // job.space.parts)
    if not is_first(leg):
        sums.squares += job.sums[leg.part].squares
        sums.dot += job.sums[leg.part].dot
    job.sums[leg.part] = sums


cdef Sums run(Space space, VectorCall call) noexcept nogil:
    cdef Job job
    cdef Sums total = Sums(0.0, 0.0)
    cdef int part
    if space.parts == 1:
        return kernel(&call, 0, space.size, space.size)
    job.call, job.space = &call, space
    run_relay(run_leg, &job, space.parts, space.size // 2)
    for part in range(space.parts):
        total.squares += job.sums[part].squares
        total.dot += job.sums[part].dot
    return total


cdef Space space_for(Py_ssize_t size, int threads, bint single) noexcept nogil:
    return Space(size, parts_for(2 * size, threads), single)


cdef void clear_part(void* context, int part) noexcept nogil:
    cdef const Zeros* zeros = <const Zeros*> context
    cdef Space space = zeros.space
    cdef Py_ssize_t lo = even_bound(space.size, space.parts, part)
    clear(space, zeros.data, lo, even_bound(space.size, space.parts, part + 1))


cdef object new_vector(Space space):
    """Zeros that start on a cache line, with a margin on each side.

    Each thread writes its own. A fresh page that is read before it is written faults twice, and
    the second fault interrupts every thread.
    """
    cdef cnp.npy_intp size = space.size, padded = size + 2 * MARGIN + 16
    cdef int kind = cnp.NPY_FLOAT32 if space.single else cnp.NPY_FLOAT64
    room = cnp.PyArray_EMPTY(1, &padded, kind, 0)
    cdef size_t start = <size_t> element(space, address(room), MARGIN)
    cdef Zeros zeros = Zeros(space, <void*> ((start + 63) // 64 * 64))
    run_parts(clear_part, &zeros, space.parts)
    vector = cnp.PyArray_SimpleNewFromData(1, &size, kind, zeros.data)
    cnp.set_array_base(vector, room)
    return vector


cdef void* checked(object vector, Space space) except? NULL:
    """The data of `vector`, which must belong to `space`; NULL for None."""
    if vector is None:
        return NULL
    cdef cnp.ndarray array = vector
    cdef int expected_type = cnp.NPY_FLOAT32 if space.single else cnp.NPY_FLOAT64
    if (
        cnp.PyArray_TYPE(array) != expected_type
        or cnp.PyArray_SIZE(array) != space.size
        or not cnp.PyArray_ISCARRAY_RO(array)
    ):
        raise ValueError("a kernel was given a vector of the wrong length, type or layout")
    return address(array)


cdef Sums combine(
    Space space, void* y, double a, const void* x, double b, const void* w
) noexcept nogil:
    """y = a x + b y. Returns y'y and y'Wy."""
    return run(space, VectorCall(COMBINE, space.single, a, b, 0, 0, x, w, y, NULL, NULL, NULL))


cdef double combine_scaled(
    Space space, void* y, double a, const void* w, const void* x, double b
) noexcept nogil:
    """y = a W y + b x, for positive w. Returns y'W^-1 y."""
    return run(
        space, VectorCall(COMBINE_SCALED, space.single, a, b, 0, 0, x, w, y, NULL, NULL, NULL)
    ).dot


cdef Sums scale(
    Space space, void* y, double a, const void* w, const void* x, double b
) noexcept nogil:
    """y = a W x + b y, where b = 0 leaves y unread. Returns y'y and x'y."""
    return run(space, VectorCall(SCALE, space.single, a, b, 0, 0, x, w, y, NULL, NULL, NULL))


cdef void advance(
    Space space, void* x, double a, void* p, double c, const void* w, const void* z, double b
) noexcept nogil:
    """x += a p, then p = c W z + b p."""
    run(space, advancing(space, x, a, p, c, w, z, b))


cdef VectorCall advancing(
    Space space, void* x, double a, void* p, double c, const void* w, const void* z, double b
) noexcept nogil:
    """The same, to be `run` later."""
    return VectorCall(ADVANCE, space.single, a, b, c, 0, z, w, x, p, NULL, NULL)


cdef VectorCall advancing_twice(
    Space space, void* x, double a, void* q, double d, void* p, double c, const void* z, double b
) noexcept nogil:
    """q = p + d q, x += a q, then p = c z + b p. Running it gives x'x."""
    return VectorCall(ADVANCE_TWICE, space.single, a, b, c, d, z, NULL, x, p, q, NULL)


cdef double advance_three_terms(
    Space space, void* x, double a, void* p, double b, double c, const void* z, double d, void* q
) noexcept nogil:
    """p = b p + c z + d q, then x += a p. Returns x'x."""
    return run(
        space, VectorCall(ADVANCE_THREE_TERMS, space.single, a, b, c, d, z, NULL, x, p, q, NULL)
    ).squares


cdef double dot(Space space, const void* x, const void* w, const void* y) noexcept nogil:
    """x'Wy."""
    return run(
        space, VectorCall(DOT, space.single, 0, 0, 0, 0, x, w, <void*> y, NULL, NULL, NULL)
    ).dot


def inner(cnp.ndarray x not None, y not None, weights=None, int threads=1):
    """x'Wy, without waking the BLAS's threads, which would compete with ours."""
    cdef Space space = space_for(cnp.PyArray_SIZE(x), threads, x.itemsize == 4)
    return dot(space, checked(x, space), checked(weights, space), checked(y, space))


def triad(cnp.ndarray y not None, double a, x not None, int threads=1):
    """y += a x."""
    cdef Space space = space_for(y.size, threads, y.itemsize == 4)
    combine(space, checked(y, space), a, checked(x, space), 1.0, NULL)


cdef void add_part(void* context, int part) noexcept nogil:
    cdef Addition job = (<const Addition*> context)[0]
    cdef Py_ssize_t i, lo = even_bound(job.space.size, job.space.parts, part)
    cdef Py_ssize_t hi = even_bound(job.space.size, job.space.parts, part + 1)
    if job.y == NULL:
        memcpy(job.total + lo, job.x + lo, (hi - lo) * sizeof(double))
    else:
        for i in range(lo, hi):
            job.total[i] = job.x[i] + job.y[i]


def added(x, y, int threads):
    """x + y in float64, or a copy of x if y is None.

    The threads share the faults of its fresh pages, which cost more than the sum.
    """
    x = cnp.PyArray_FROM_OTF(x, cnp.NPY_FLOAT64, cnp.NPY_ARRAY_IN_ARRAY)
    cdef Space space = space_for(cnp.PyArray_SIZE(x), threads, False)
    total = new_doubles(space.size)
    cdef Addition job = Addition(
        space, <const double*> checked(x, space), <const double*> checked(y, space), doubles(total)
    )
    with nogil:
        run_parts(add_part, &job, space.parts)
    return total


def extremes(cnp.ndarray x not None):
    """The least and the largest entry of a float64 vector; NaN if it holds one."""
    cdef const double* values = <const double*> checked(x, Space(cnp.PyArray_SIZE(x), 1, False))
    cdef double least = INFINITY, largest = -INFINITY
    cdef double is_new
    cdef Py_ssize_t i, hi, lo = 0, size = cnp.PyArray_SIZE(x)
    while lo < size:  # the first loop vectorises, and seldom finds anything new
        hi, is_new = min(lo + 256, size), 0.0
        for i in range(lo, hi):
            is_new = is_new if (least <= values[i]) & (values[i] <= largest) else 1.0
        for i in range(lo, hi if is_new else lo):
            if values[i] != values[i]:
                return values[i], values[i]
            least, largest = min(least, values[i]), max(largest, values[i])
        lo = hi
    return least, largest


def reciprocals(cnp.ndarray x not None, bint of_roots=False):
    """Of a float64 vector's entries, or of their square roots; 1 for each that is zero."""
    cdef const double* values = <const double*> checked(x, Space(cnp.PyArray_SIZE(x), 1, False))
    cdef Py_ssize_t i, size = cnp.PyArray_SIZE(x)
    out = new_doubles(size)
    cdef double* found = doubles(out)
    for i in range(size):
        found[i] = 1 / ((sqrt(values[i]) if of_roots else values[i]) + (values[i] == 0))
    return out
