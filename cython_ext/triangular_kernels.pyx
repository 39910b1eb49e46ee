"""Substitution with one segment of an incomplete factor.

Most columns are short, and lie in runs of one length. For those, the length is a literal.
"""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t

from .arrays cimport prefetch
from .scatter cimport finish_loads, subtract_at
from .triangular_calls cimport Segment, TriangularKernel

cdef enum:
    LOOK_AHEAD = 16  # columns, of about four entries
    LOOKING_AHEAD_FROM = 600000  # entries; fewer stay in the cache
    LONGEST_LITERAL = 8

cdef struct Cursor:
    Py_ssize_t column, entry, last_column
    Py_ssize_t looks_until  # the entry, in either direction
    double energy


cdef inline void look_ahead(
    const double* z, const int32_t* pivot, const int32_t* rows, const floating* values, int way
) noexcept nogil:
    prefetch(rows + way * 16 * LOOK_AHEAD)
    prefetch(values + way * 16 * LOOK_AHEAD)
    prefetch(z + pivot[way * LOOK_AHEAD])
    prefetch(z + rows[way * 4 * LOOK_AHEAD])
    prefetch(z + rows[way * (4 * LOOK_AHEAD + 1)])


cdef inline void read_ahead(
    const int32_t* rows, const floating* values, Py_ssize_t count, int way
) noexcept nogil:
    """The further cache lines that a long column uses up."""
    cdef Py_ssize_t k
    for k in range(16, count, 16):
        prefetch(rows + k + way * 16 * LOOK_AHEAD)
        prefetch(values + k + way * 16 * LOOK_AHEAD)


cdef inline double dot_of_four(const floating* v, const double* z, const int32_t* j) noexcept nogil:
    return v[3] * z[j[3]] + v[2] * z[j[2]] + v[1] * z[j[1]] + v[0] * z[j[0]]


cdef inline void forward_run(
    const Segment* L, Cursor* at, const floating* values, double* z, int length
) noexcept nogil:
    """The columns of this length from `at` on, or one of any length if it is 0."""
    cdef Py_ssize_t[LONGEST_LITERAL] rows
    cdef Py_ssize_t k, pivot, count
    cdef double value, scaled
    while True:
        pivot, count = L.pivots[at.column], length or L.lengths[at.column]
        value = z[pivot]
        if at.entry < at.looks_until and at.column + LOOK_AHEAD < L.columns:
            look_ahead(z, L.pivots + at.column, L.rows + at.entry, values + at.entry, 1)
        for k in range(length):  # places are read in groups; scatter.pxd says why
            rows[k] = L.rows[at.entry + k]
        finish_loads()
        for k in range(length):
            z[rows[k]] -= value * values[at.entry + k]
        if not length:
            if at.entry < at.looks_until:
                read_ahead(L.rows + at.entry, values + at.entry, count, 1)
            subtract_at(z, L.rows + at.entry, count, value, values + at.entry)
        z[pivot] = scaled = value * L.inverse_d[at.column]
        at.column, at.entry, at.energy = at.column + 1, at.entry + count, at.energy + scaled * value
        if not length or at.column == at.last_column or L.lengths[at.column] != length:
            return


cdef inline void backward_run(
    const Segment* L, Cursor* at, const floating* values, double* z, int length
) noexcept nogil:
    """Likewise for those before `at`."""
    cdef Py_ssize_t k, count
    cdef double value
    while True:
        count = length or L.lengths[at.column - 1]
        at.column, at.entry = at.column - 1, at.entry - count
        value = z[L.pivots[at.column]]
        if at.entry > at.looks_until and at.column >= LOOK_AHEAD:
            look_ahead(z, L.pivots + at.column, L.rows + at.entry, values + at.entry, -1)
        if not length:
            if at.entry > at.looks_until:
                read_ahead(L.rows + at.entry, values + at.entry, count, -1)
            while count >= 6:  # sums of four do not wait for each other
                count -= 4
                value -= dot_of_four(values + at.entry + count, z, L.rows + at.entry + count)
        # Nearest row last: its value is the one that is still being computed.
        for k in range(count - 1, -1, -1):
            value -= values[at.entry + k] * z[L.rows[at.entry + k]]
        z[L.pivots[at.column]] = value
        if not length or at.column == at.last_column or L.lengths[at.column - 1] != length:
            return


cdef inline void substitute_run(
    const Segment* L, Cursor* at, const floating* values, double* z, int length, bint is_forward
) noexcept nogil:
    if is_forward:
        forward_run(L, at, values, z, length)
    else:
        backward_run(L, at, values, z, length)


cdef inline Cursor substitute(
    Segment L, const floating* values, double* z, Py_ssize_t until, bint is_forward
) noexcept nogil:
    cdef Py_ssize_t looking = L.entries - 5 * LOOK_AHEAD if L.entries >= LOOKING_AHEAD_FROM else 0
    cdef Py_ssize_t looks_until = looking if is_forward else L.entries - looking
    cdef Cursor at = Cursor(L.column, L.entry, until, looks_until, L.energy)
    cdef int32_t length
    while at.column != until:
        length = L.lengths[at.column if is_forward else at.column - 1]
        if length == 1:
            substitute_run(&L, &at, values, z, 1, is_forward)
        elif length == 2:
            substitute_run(&L, &at, values, z, 2, is_forward)
        elif length == 3:
            substitute_run(&L, &at, values, z, 3, is_forward)
        elif length == 4:
            substitute_run(&L, &at, values, z, 4, is_forward)
        elif length == 5:
            substitute_run(&L, &at, values, z, 5, is_forward)
        elif length == 6:
            substitute_run(&L, &at, values, z, 6, is_forward)
        elif length == 7:
            substitute_run(&L, &at, values, z, 7, is_forward)
        elif length == 8:
            substitute_run(&L, &at, values, z, 8, is_forward)
        else:
            substitute_run(&L, &at, values, z, 0, is_forward)
    return at


cdef inline void choose_direction(
    Segment* L, const floating* values, double* z, Py_ssize_t until
) noexcept nogil:
    cdef Cursor at
    if until > L.column:
        at = substitute(L[0], values, z, until, True)
    else:
        at = substitute(L[0], values, z, until, False)
    L.column, L.entry, L.energy = at.column, at.entry, at.energy


cdef void run(Segment* L, double* z, Py_ssize_t until) noexcept nogil:
    if L.single_values:
        choose_direction(L, <const float*> L.values, z, until)
    else:
        choose_direction(L, <const double*> L.values, z, until)


cdef TriangularKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
