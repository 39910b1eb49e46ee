"""One product with a stored matrix, in whichever layout, shared among the threads.

A'y is scattered into one buffer for each part, so that a step of least squares reads A once.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from cython cimport floating

from .arrays cimport fetch
from .borders cimport multiply_bordered
from .kernel_calls cimport (
    BLOCK_ROWS, BORDERED, DIAGONALS, GATHER, GROUPED, INT32, ROWS, SCATTER, STAIRS, STENCILS,
    SWEEP, CsrKernel, Grouped, Span,
)
from .parallel cimport MARGIN, even_bound, run_parts
from .relay cimport LEGS, Leg, is_first, is_last, run_relay, stretch
from .row_groups cimport multiply_grouped
from .tiles cimport multiply_shelves
from .vectors cimport clear, element

from .cpu import kernel_capsule


cdef CsrKernel kernel_of(str family) except NULL:
    return <CsrKernel> PyCapsule_GetPointer(kernel_capsule(family), NULL)


cdef CsrKernel by_rows = kernel_of("csr_kernels"), by_simd = kernel_of("simd_kernels")
cdef CsrKernel by_diagonals = kernel_of("diagonal_kernels")
cdef CsrKernel by_stencils = kernel_of("stencil_kernels"), by_far_rows = kernel_of("far_kernels")


cdef inline void* column_zero(Job* job, int part) noexcept nogil:
    """Where column 0 would lie in the buffer of `part`. Part 0 writes to z."""
    cdef Py_ssize_t start = job.parts[part].buffer_start - job.parts[part].first_column
    if part == 0:
        return job.z
    return element(job.space, job.buffers, start - job.parts[1].buffer_start)


cdef inline CsrKernel kernel_for(const Job* job, const Block* rows) noexcept nogil:
    if not (job.is_far and rows.column_type == INT32 and rows.has_sequel):
        return by_rows
    return by_rows if rows.far_places and job.call.product == SWEEP else by_far_rows


cdef void multiply_blocks(const Job* job, Span* span, Py_ssize_t end) noexcept nogil:
    """The rows from `span.lo`, which is left at `end`."""
    while span.lo < end:
        span.block = &job.blocks[span.lo // BLOCK_ROWS]
        span.hi = min(end, (span.lo // BLOCK_ROWS + 1) * BLOCK_ROWS)
        if span.block.arrangement == ROWS:
            kernel_for(job, span.block)(span)
        elif span.block.arrangement == STENCILS:
            by_stencils(span)
        elif span.block.arrangement in (DIAGONALS, STAIRS):
            by_diagonals(span)
        elif span.block.arrangement == GROUPED:
            multiply_grouped(span, kernel_for(job, &(<const Grouped*> span.block.columns).rows))
        elif span.block.arrangement == BORDERED:
            multiply_bordered(span, by_simd, by_rows)
        else:
            by_simd(span)
        span.lo = span.hi


cdef void multiply_sorted(const Job* job, Leg leg, Span* span, floating* y) noexcept nogil:
    """Reorders y a whole run at a time, before the matrix can push it out of the cache."""
    cdef floating* own = <floating*> (job.reordered + leg.part * job.run)
    cdef const int32_t* order
    cdef CsrCall call = job.call
    cdef Py_ssize_t i, count, lo, hi, start = job.bounds[leg.part]
    lo, hi = stretch(leg, 0, job.bounds[leg.part + 1] - start, job.run)
    span.lo, span.call = start + lo, &call
    while span.lo < start + hi:
        order, count = job.order + span.lo, min(job.run, start + hi - span.lo)
        call.y = own - span.lo
        if call.product == SCATTER or call.b != 0:
            fetch(y + span.lo, count * sizeof(floating))
            for i in range(count):
                own[i] = y[order[i]]
        multiply_blocks(job, span, span.lo + count)
        if call.product != SCATTER:
            fetch(y + span.lo - count, count * sizeof(floating))
            for i in range(count):
                y[order[i]] = own[i]
    span.call = &job.call


cdef inline Py_ssize_t first_row(const Job* job, Leg leg, int number) noexcept nogil:
    """Of the part's leg `number`. Only the parts' own bounds may cut a block."""
    cdef Py_ssize_t lo = job.bounds[leg.part], hi = job.bounds[leg.part + 1]
    if number == 0 or number == leg.count:
        return hi if number else lo
    return min(max(job.cuts[LEGS * leg.part + number] // BLOCK_ROWS * BLOCK_ROWS, lo), hi)


cdef inline void multiply_in_order(const Job* job, Leg leg, Span* span) noexcept nogil:
    span.lo = first_row(job, leg, leg.number)
    multiply_blocks(job, span, first_row(job, leg, leg.number + 1))


cdef void sweep_in_pairs(const Job* job, Leg leg, Span* span) noexcept nogil:
    """With z[j] beside x[j], an entry misses the cache once instead of twice."""
    cdef double* pairs = job.pairs + leg.part * 2 * (job.space.size + MARGIN)
    cdef Py_ssize_t j, first = job.parts[leg.part].first_column
    cdef Py_ssize_t end = job.parts[leg.part].end_column
    if is_first(leg):
        for j in range(first, end):
            pairs[2 * j], pairs[2 * j + 1] = (<const double*> job.call.x)[j], 0.0
    span.pairs = pairs
    multiply_in_order(job, leg, span)
    if is_last(leg):
        for j in range(first, end):
            (<double*> span.z)[j] += pairs[2 * j + 1]


cdef inline Span resumed(Job* job, Leg leg, void* z) noexcept nogil:
    cdef Sums so_far = Sums(0, 0) if is_first(leg) else job.parts[leg.part].sums
    return Span(&job.call, NULL, job.offsets, z, 0, 0, so_far, NULL)


cdef void multiply_rows(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Part* own = &job.parts[leg.part]
    cdef Span span = resumed(job, leg, NULL)
    if job.call.product != GATHER:
        span.z = column_zero(job, leg.part)
        if is_first(leg):
            clear(job.space, span.z, own.first_column, own.end_column)
    if job.shelves != NULL:
        multiply_shelves(job.shelves, leg, &span)
    elif job.pairs != NULL:
        sweep_in_pairs(job, leg, &span)
    elif job.order == NULL or job.call.y == NULL:
        multiply_in_order(job, leg, &span)
    elif job.space.single:
        multiply_sorted(job, leg, &span, <float*> job.call.y)
    else:
        multiply_sorted(job, leg, &span, <double*> job.call.y)
    own.sums = span.sums


cdef Py_ssize_t multiply_listed(
    const Job* job, Span* span, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t cleared
) noexcept nogil:
    """These blocks of the shares. Clears z just ahead of its use, and returns how far."""
    cdef const Block* block
    cdef Py_ssize_t k
    for k in range(lo, hi):
        block, span.lo = &job.blocks[job.shares.blocks[k]], job.shares.blocks[k] * BLOCK_ROWS
        clear(job.space, job.z, cleared, block.last_column + 1)
        cleared = max(cleared, block.last_column + 1)
        multiply_blocks(job, span, span.lo + block.rows)
    return cleared


cdef void multiply_own_columns(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef const Shares* shares = job.shares
    cdef Part* own = &job.parts[leg.part]
    cdef Span span = resumed(job, leg, job.z)
    cdef Py_ssize_t lo, hi, cleared = shares.edges[leg.part] if is_first(leg) else own.cleared
    lo, hi = stretch(leg, shares.starts[leg.part], shares.starts[leg.part + 1], 1)
    own.cleared = multiply_listed(job, &span, lo, hi, cleared)
    own.sums = span.sums
    if is_last(leg):
        clear(job.space, job.z, own.cleared, shares.edges[leg.part + 1])


cdef Sums multiply_left_over(const Job* job) noexcept nogil:
    cdef const int64_t* starts = job.shares.starts + job.part_count
    cdef Span span = Span(&job.call, NULL, job.offsets, job.z, 0, 0, Sums(0, 0), NULL)
    multiply_listed(job, &span, starts[0], starts[1], job.space.size)
    return span.sums


cdef void add(floating* z, const floating* extra, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(lo, hi):
        z[i] += extra[i]


cdef void sum_buffers_part(void* context, int share) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t lo = even_bound(job.space.size, job.space.parts, share)
    cdef Py_ssize_t hi = even_bound(job.space.size, job.space.parts, share + 1)
    cdef Py_ssize_t first, end
    cdef int part
    clear(job.space, job.z, lo, min(hi, job.parts[0].first_column))
    clear(job.space, job.z, max(lo, job.parts[0].end_column), hi)
    for part in range(1, job.part_count):
        first, end = max(lo, job.parts[part].first_column), min(hi, job.parts[part].end_column)
        if job.space.single:
            add(<float*> job.z, <const float*> column_zero(job, part), first, end)
        else:
            add(<double*> job.z, <const double*> column_zero(job, part), first, end)


cdef Sums multiply(Job* job) noexcept nogil:
    cdef Sums total = Sums(0.0, 0.0)
    cdef Py_ssize_t rows = job.bounds[job.part_count]
    cdef int64_t work = job.offsets[rows] + rows
    cdef int part
    if job.call.product == GATHER:
        run_relay(multiply_rows, job, job.part_count, work)
    elif job.shares == NULL:
        run_relay(multiply_rows, job, job.part_count, work)
        run_parts(sum_buffers_part, job, job.space.parts)
    else:
        run_relay(multiply_own_columns, job, job.part_count, work)
        total = multiply_left_over(job)
    for part in range(job.part_count):
        total.squares += job.parts[part].sums.squares
        total.dot += job.parts[part].sums.dot
    return total
