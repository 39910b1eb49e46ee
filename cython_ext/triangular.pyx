"""Applies the inverse of an incomplete factor L D L'."""

from cython cimport floating
from libc.stdint cimport int32_t

from .arrays cimport address, doubles, ints, prefetch
from .kernel_calls cimport Sums
from .operators cimport Operator
from .parallel cimport MAX_PARTS, run_parts
from .scatter cimport subtract_at
from .vectors cimport scale

cdef enum:
    LOOK_AHEAD = 16  # columns, of about four entries
    LOOKING_AHEAD_FROM = 600000  # entries; fewer stay in the cache

cdef struct Segment:  # consecutive columns of L, in the matrix's own numbering
    Py_ssize_t columns, entries
    const int32_t* pivots
    const int32_t* lengths
    const double* inverse_d
    const int32_t* rows
    const void* values
    bint single_values
    double energy

cdef struct Job:
    Segment* segments
    double* z


cdef inline Py_ssize_t entries_that_look(const Segment* L) noexcept nogil:
    return L.entries - 5 * LOOK_AHEAD if L.entries >= LOOKING_AHEAD_FROM else 0


cdef inline void look_ahead(
    const double* z, const int32_t* pivot, const int32_t* rows, const floating* values, int way
) noexcept nogil:
    prefetch(rows + way * 16 * LOOK_AHEAD)
    prefetch(values + way * 16 * LOOK_AHEAD)
    prefetch(z + pivot[way * LOOK_AHEAD])
    prefetch(z + rows[way * 4 * LOOK_AHEAD])
    prefetch(z + rows[way * (4 * LOOK_AHEAD + 1)])


cdef double forward(const Segment* L, const floating* values, double* z) noexcept nogil:
    """z = D^-1 L^-1 z. Returns this segment's share of r'(L D L')^-1 r."""
    cdef const int32_t* rows = L.rows
    cdef Py_ssize_t column
    cdef int32_t length
    cdef double value, scaled, energy = 0.0
    cdef const int32_t* looks_until = L.rows + entries_that_look(L)
    for column in range(L.columns):
        value, length = z[L.pivots[column]], L.lengths[column]
        if rows < looks_until and column + LOOK_AHEAD < L.columns:
            look_ahead(z, L.pivots + column, rows, values, 1)
        subtract_at(z, rows, length, value, values)
        scaled = value * L.inverse_d[column]
        z[L.pivots[column]] = scaled
        energy += scaled * value
        rows += length
        values += length
    return energy


cdef void backward(const Segment* L, const floating* values, double* z) noexcept nogil:
    """z = L'^-1 z."""
    cdef const int32_t* rows = L.rows + L.entries
    cdef Py_ssize_t column
    cdef int32_t k, length
    cdef double value
    cdef const int32_t* looks_from = rows - entries_that_look(L)
    values += L.entries
    for column in range(L.columns - 1, -1, -1):
        value, length = z[L.pivots[column]], L.lengths[column]
        rows -= length
        values -= length
        if rows > looks_from and column >= LOOK_AHEAD:
            look_ahead(z, L.pivots + column, rows, values, -1)
        # Nearest row last: its value is the one that is still being computed.
        for k in range(length - 1, -1, -1):
            value -= values[k] * z[rows[k]]
        z[L.pivots[column]] = value


cdef void forward_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Segment* L = &job.segments[part]
    if L.single_values:
        L.energy = forward(L, <const float*> L.values, job.z)
    else:
        L.energy = forward(L, <const double*> L.values, job.z)


cdef void backward_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Segment* L = &job.segments[part]
    if L.single_values:
        backward(L, <const float*> L.values, job.z)
    else:
        backward(L, <const double*> L.values, job.z)


cdef class TriangularSolver(Operator):
    """`segments` lists (pivots, lengths, 1 / d, rows, values) in the order of elimination.

    All but the last touch disjoint rows, and run side by side.
    """

    cdef Segment[MAX_PARTS + 1] data
    cdef int domains
    cdef readonly list segments
    cdef readonly Py_ssize_t nonzeros

    def __init__(self, Py_ssize_t size, list segments, int threads):
        super().__init__(size, size, threads, False)
        self.segments, self.domains, self.nonzeros = segments, len(segments) - 1, size
        for part, (pivots, lengths, inverse_d, rows, values) in enumerate(segments):
            self.data[part] = Segment(
                len(pivots), len(rows), ints(pivots), ints(lengths), doubles(inverse_d),
                ints(rows), address(values), values.itemsize == 4, 0.0,
            )
            self.nonzeros += len(rows)

    cdef int apply(
        self, bint _single, void* y, double a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef Job job = Job(&self.data[0], <double*> y)
        cdef int part
        scale(self.domain(False), y, a, NULL, x, 0.0)
        if self.domains:
            run_parts(forward_part, &job, self.domains)
        forward_part(&job, self.domains)
        backward_part(&job, self.domains)
        if self.domains:
            run_parts(backward_part, &job, self.domains)
        sums.dot = 0.0
        for part in range(self.domains + 1):
            sums.dot += self.data[part].energy / a
        return 0
