"""The sweeps of `smoothing_kernels` for a batch, whose vectors lie side by side."""

from cpython.pycapsule cimport PyCapsule_New

from . cimport unrolling  # no-cython-lint
from .batch_calls cimport WIDEST_BATCH
from .lanes cimport LANES, Lanes, load, minus, multiple, plus_multiple, plus_product, store, zeros
from .smoothing_calls cimport DOWN_AGAIN, UP, Cursor, Link, Row, Rows, Smoothing, SmoothingKernel


cdef inline void gather(Lanes* total, double weight, const double* x, int width) noexcept nogil:
    cdef int t
    for t in range(width // LANES):
        total[t] = plus_multiple(total[t], load(x + t * LANES), weight)


cdef inline void scatter(double* z, double weight, const Lanes* x, int width) noexcept nogil:
    cdef int t
    for t in range(width // LANES):
        store(z + t * LANES, plus_multiple(load(z + t * LANES), x[t], weight))


cdef inline void row_down(
    const Smoothing* s, Py_ssize_t i, Row head, const Link* links, int width
) noexcept nogil:
    cdef Lanes[WIDEST_BATCH] total
    cdef Lanes x, later, start = zeros()
    cdef Py_ssize_t at, k, t, size = width
    for t in range(width // LANES):
        at, later = i * size + t * LANES, zeros()
        if s.which == DOWN_AGAIN:
            later = multiple(load(s.later + at), -s.restart)
        store(s.later + at, later)
        total[t] = minus(multiple(load(s.r + at), s.scale), later)
    for k in range(head.length):
        if links[k].weight != 0:  # or it is padding
            gather(total, links[k].weight, s.x + links[k].column * size, width)
    if head.adjacent != 0:
        gather(total, head.adjacent, s.x + (i - 1) * size, width)
    for t in range(width // LANES):
        at, x = i * size + t * LANES, multiple(total[t], s.inverse_d[i])
        if s.which == DOWN_AGAIN:
            start = multiple(load(s.x + at), s.restart)
        store(s.x + at, x)
        total[t] = minus(x, start)
    for k in range(head.length):
        if links[k].weight != 0:
            scatter(s.coarse + s.owners[links[k].column] * size, links[k].weight, total, width)
    if head.adjacent != 0:
        scatter(s.coarse + s.owners[i - 1] * size, head.adjacent, total, width)


cdef inline void row_up(
    const Smoothing* s, Py_ssize_t i, Row head, const Link* links, Lanes* dots, int width
) noexcept nogil:
    cdef Lanes[WIDEST_BATCH] total
    cdef Py_ssize_t at, k, t, size = width
    for t in range(width // LANES):
        total[t] = load(s.later + i * size + t * LANES)
    for k in range(head.length):
        if links[k].weight != 0:
            gather(total, links[k].weight, s.coarse + s.owners[links[k].column] * size, width)
    if head.adjacent != 0:
        gather(total, head.adjacent, s.coarse + s.owners[i - 1] * size, width)
    for t in range(width // LANES):
        at = i * size + t * LANES
        total[t] = plus_multiple(load(s.x + at), total[t], s.inverse_d[i])
        store(s.x + at, total[t])
        dots[t] = plus_product(dots[t], load(s.r + at), total[t])
    for k in range(head.length):
        if links[k].weight != 0:
            scatter(s.later + links[k].column * size, links[k].weight, total, width)
    if head.adjacent != 0:
        scatter(s.later + (i - 1) * size, head.adjacent, total, width)


cdef inline void sweep(Smoothing s, Rows rows, Cursor* at, double* dots, int width) noexcept nogil:
    cdef const Link* links = at.links
    cdef Lanes[WIDEST_BATCH] sums
    cdef Py_ssize_t i, place, step, t
    cdef Row head
    for t in range(width // LANES):
        sums[t] = load(dots + t * LANES)
    for step in range(rows.hi - rows.lo):
        place = rows.hi - 1 - step if s.which == UP else rows.lo + step
        i, head = place if rows.listed == NULL else rows.listed[place], rows.heads[place]
        if head.length >= 0 and s.which == UP:
            links -= head.length
            row_up(&s, i, head, links, sums, width)
        elif head.length >= 0:
            row_down(&s, i, head, links, width)
            links += head.length
    for t in range(width // LANES):
        store(dots + t * LANES, sums[t])
    at.links = links


cdef void run(const Smoothing* call, const Rows* rows, Cursor* at, double* dots) noexcept nogil:
    if call.width == 4:
        sweep(call[0], rows[0], at, dots, 4)
    elif call.width == 8:
        sweep(call[0], rows[0], at, dots, 8)
    else:
        sweep(call[0], rows[0], at, dots, WIDEST_BATCH)


cdef SmoothingKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
