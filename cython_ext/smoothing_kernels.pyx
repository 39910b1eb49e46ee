"""Gauss-Seidel sweeps, each fused with its transfer between levels, from one triangle's entries.

With A = D - L - U, a forward sweep that moves x by s leaves the residual U s. After it and a
correction e, the backward sweep's result z solves D (z - x) = L e + U (z - the starting x).
U is read by columns. It is L' unless the links are *two-way*.
"""

from cpython.pycapsule cimport PyCapsule_New

from .scatter cimport finish_loads
from .smoothing_calls cimport (
    DOWN, DOWN_AGAIN, LONGEST_LITERAL, UP, Cursor, Link, Pass, Row, Rows, Smoothing,
    SmoothingKernel,
)

cdef extern from *:
    """
    #if defined(__GNUC__) && defined(__FMA__)
    #define so_opaque(t) __asm__("" : "+x"(t))
    #else
    #define so_opaque(t)
    #endif
    """
    # Keeps the compiler from fusing this product, instead of the next one, with their sum.
    void opaque "so_opaque"(double t) nogil


cdef struct Adjacent:  # the link to the row just before
    double weight, back


cdef inline void row_down(
    const Smoothing* s, Pass which, bint is_two_way, Cursor* at, Py_ssize_t i, Adjacent adjacent,
    int length, bint is_literal,
) noexcept nogil:
    cdef const Link* links = at.links
    cdef Py_ssize_t[LONGEST_LITERAL] owners
    cdef Py_ssize_t owner = s.owners[i]
    cdef double move, back, total = s.scale * s.r[i], later = 0.0, inverse_d = s.inverse_d[i]
    cdef int k
    if which == DOWN_AGAIN:
        later = -s.restart * s.later[i]
        total -= later
    for k in range(length):
        total += links[k].weight * s.x[links[k].column]
        if is_literal:  # places are read in groups; scatter.pxd says why
            owners[k] = s.owners[links[k].column]
    finish_loads()
    total *= inverse_d
    opaque(total)
    move = at.x = total + (inverse_d * adjacent.weight) * at.x
    if which == DOWN_AGAIN:
        move -= s.restart * s.x[i]
    s.x[i], s.later[i] = at.x, later
    s.coarse[at.owner] += adjacent.back * move
    for k in range(length):
        back = at.backs[k] if is_two_way else links[k].weight
        s.coarse[owners[k] if is_literal else s.owners[links[k].column]] += back * move
    at.links, at.owner = links + length, owner
    if is_two_way:
        at.backs += length


cdef inline void row_up(
    const Smoothing* s, bint is_two_way, Cursor* at, Py_ssize_t i, Adjacent adjacent, int length,
    bint is_literal,
) noexcept nogil:
    cdef const Link* links = at.links - length
    cdef Py_ssize_t[LONGEST_LITERAL] columns
    cdef double z, back, inverse_d = s.inverse_d[i], later = s.later[i]
    cdef double total = adjacent.weight * s.coarse[s.owners[i - (i > 0)]]
    cdef int k
    for k in range(length):
        total += links[k].weight * s.coarse[s.owners[links[k].column]]
        if is_literal:
            columns[k] = links[k].column
    finish_loads()
    z = (s.x[i] + inverse_d * (total + later)) + (inverse_d * at.weight) * at.x
    s.x[i] = z
    if s.restart:
        s.later[i] = later + at.weight * at.x
    if is_two_way:
        at.backs -= length
    for k in range(length):
        back = at.backs[k] if is_two_way else links[k].weight
        s.later[columns[k] if is_literal else links[k].column] += back * z
    at.links, at.x, at.weight, at.dot = links, z, adjacent.back, at.dot + s.r[i] * z


cdef inline void row(
    const Smoothing* s, Pass which, bint is_two_way, Cursor* at, Py_ssize_t i, Adjacent adjacent,
    int length, bint is_literal,
) noexcept nogil:
    if which == UP:
        row_up(s, is_two_way, at, i, adjacent, length, is_literal)
    else:
        row_down(s, which, is_two_way, at, i, adjacent, length, is_literal)


cdef inline void any_row(
    const Smoothing* s, Pass which, bint is_two_way, Cursor* at, Py_ssize_t i, const Rows* rows,
    Py_ssize_t place,
) noexcept nogil:
    cdef Row head = rows.heads[place]
    cdef Adjacent adjacent = Adjacent(head.adjacent, head.adjacent)
    if is_two_way:
        adjacent.back = rows.adjacent_backs[place]
    if head.length == 1:
        row(s, which, is_two_way, at, i, adjacent, 1, True)
    elif head.length == 2:
        row(s, which, is_two_way, at, i, adjacent, 2, True)
    elif head.length == 3:
        row(s, which, is_two_way, at, i, adjacent, 3, True)
    elif head.length == 4:
        row(s, which, is_two_way, at, i, adjacent, 4, True)
    elif head.length == 5:
        row(s, which, is_two_way, at, i, adjacent, 5, True)
    elif head.length == 6:
        row(s, which, is_two_way, at, i, adjacent, 6, True)
    elif head.length >= 0:
        row(s, which, is_two_way, at, i, adjacent, head.length, False)


cdef inline Cursor sweep(
    Smoothing s, Pass which, bint is_two_way, Rows rows, Cursor at
) noexcept nogil:
    cdef Py_ssize_t step, place
    if rows.listed != NULL:
        for step in range(rows.hi):
            place = rows.hi - 1 - step if which == UP else step
            any_row(&s, which, is_two_way, &at, rows.listed[place], &rows, place)
    elif which == UP:
        for place in range(rows.hi - 1, rows.lo - 1, -1):
            any_row(&s, which, is_two_way, &at, place, &rows, place)
    else:
        for place in range(rows.lo, rows.hi):
            any_row(&s, which, is_two_way, &at, place, &rows, place)
    return at


cdef inline Cursor any_sweep(Smoothing s, bint is_two_way, Rows rows, Cursor at) noexcept nogil:
    if s.which == DOWN:
        return sweep(s, DOWN, is_two_way, rows, at)
    if s.which == DOWN_AGAIN:
        return sweep(s, DOWN_AGAIN, is_two_way, rows, at)
    return sweep(s, UP, is_two_way, rows, at)


cdef void run(const Smoothing* call, const Rows* rows, Cursor* at, double* dots) noexcept nogil:
    if rows.backs == NULL:
        at[0] = any_sweep(call[0], False, rows[0], at[0])
    else:
        at[0] = any_sweep(call[0], True, rows[0], at[0])
    if call.which == UP:
        dots[0] = at.dot


cdef SmoothingKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
