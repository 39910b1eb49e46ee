"""The threaded CSR operator.

A'y is scattered row by row into one buffer for each part, so that a step of least squares reads A
once. Where those buffers would outweigh A itself, a stored transpose is gathered instead. A long
run moves to the layout that `locality` chooses, and to `column_shares` where those pay.
"""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from cython cimport floating
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .arrays cimport address, doubles, ints, keep, longs, new_doubles, prefetch
from .balance cimport block_work, split_blocks
from .borders cimport multiply_bordered
from .column_shares cimport Shares, Sharing, shared_by_columns
from .csr_blocks cimport arena_bytes, repack_blocks, survey_blocks
from .far_places cimport far_places
from .kernel_calls cimport (
    BLOCK_ROWS, BORDERED, DIAGONALS, FLOAT32, FLOAT64, GATHER, INT32, INT64, LOOK_AHEAD, ROWS,
    SCATTER, STENCILS, SWEEP, Block, CsrCall, CsrKernel, Span, Sums,
)
from .operators cimport Operator
from .parallel cimport MARGIN, MAX_PARTS, even_bound, parts_for, run_parts, split_rows
from .tiles cimport Shelves, Tiling, multiply_shelves, tiled
from .vectors cimport Space, element

from .cpu import kernel_capsule
from .locality import best_layout, data_and_regulariser, suits_pairs
from .row_sort import rows_by_first_column
from .stacked import Stacked

cdef CsrKernel by_rows = <CsrKernel> PyCapsule_GetPointer(kernel_capsule("csr_kernels"), NULL)
cdef CsrKernel by_simd = <CsrKernel> PyCapsule_GetPointer(kernel_capsule("simd_kernels"), NULL)
cdef CsrKernel by_stencil = <CsrKernel> PyCapsule_GetPointer(
    kernel_capsule("stencil_kernels"), NULL
)

cdef int64_t REPACKING_PAYS_FROM = 1500  # nonzeros

cdef Py_ssize_t ROW_BUCKETS = 256  # more would be written too far apart
cdef Py_ssize_t SHORTEST_RUN = 32768

cdef struct Part:
    Py_ssize_t first_column, end_column  # the columns that its rows touch
    Py_ssize_t buffer_start
    Sums sums

cdef struct Job:
    const int64_t* offsets
    const Block* blocks
    const Py_ssize_t* bounds
    Part* parts
    int part_count
    CsrCall call
    Space space
    void* z
    void* buffers
    const int32_t* order  # the caller's number of each row, if they were sorted
    Py_ssize_t run        # rows that were sorted together
    double* reordered     # room for a run of y in each part
    const Shelves* shelves
    const Shares* shares
    double* pairs         # room for all the columns in each part


cdef inline void* column_zero(Job* job, int part) noexcept nogil:
    """Where column 0 would lie in the buffer of `part`. Part 0 writes to z."""
    cdef Py_ssize_t start = job.parts[part].buffer_start - job.parts[part].first_column
    if part == 0:
        return job.z
    return element(job.space, job.buffers, start - job.parts[1].buffer_start)


cdef inline void clear(Space space, void* vector, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    if hi > lo:
        memset(element(space, vector, lo), 0, (hi - lo) * (4 if space.single else 8))


cdef void multiply_blocks(const Job* job, Span* span, Py_ssize_t end) noexcept nogil:
    """The rows from `span.lo`, which is left at `end`."""
    while span.lo < end:
        span.block = &job.blocks[span.lo // BLOCK_ROWS]
        span.hi = min(end, (span.lo // BLOCK_ROWS + 1) * BLOCK_ROWS)
        if span.block.arrangement == ROWS:
            by_rows(span)
        elif span.block.arrangement in (DIAGONALS, STENCILS):
            by_stencil(span)
        elif span.block.arrangement == BORDERED:
            multiply_bordered(span, by_simd, by_rows)
        else:
            by_simd(span)
        span.lo = span.hi


cdef inline void fetch(const floating* y, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(0, count, 8):
        prefetch(y + i)


cdef void multiply_sorted(const Job* job, int part, Span* span, floating* y) noexcept nogil:
    """Reorders y a whole run at a time, before the matrix can push it out of the cache."""
    cdef floating* own = <floating*> (job.reordered + part * job.run)
    cdef const int32_t* order
    cdef CsrCall call = job.call
    cdef Py_ssize_t i, count
    while span.lo < job.bounds[part + 1]:
        order, count = job.order + span.lo, min(job.run, job.bounds[part + 1] - span.lo)
        call.y, span.call = own - span.lo, &call
        if call.product == SCATTER or call.b != 0:
            fetch(y + span.lo, count)
            for i in range(count):
                own[i] = y[order[i]]
        multiply_blocks(job, span, span.lo + count)
        if call.product != SCATTER:
            fetch(y + span.lo - count, count)
            for i in range(count):
                y[order[i]] = own[i]
    span.call = &job.call


cdef void sweep_in_pairs(const Job* job, int part, Span* span) noexcept nogil:
    """With z[j] beside x[j], an entry misses the cache once instead of twice."""
    cdef double* pairs = job.pairs + part * 2 * (job.space.size + MARGIN)
    cdef Py_ssize_t j, first = job.parts[part].first_column, end = job.parts[part].end_column
    for j in range(first, end):
        pairs[2 * j], pairs[2 * j + 1] = (<const double*> job.call.x)[j], 0.0
    span.pairs = pairs
    multiply_blocks(job, span, job.bounds[part + 1])
    for j in range(first, end):
        (<double*> span.z)[j] += pairs[2 * j + 1]


cdef void multiply_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Part* own = &job.parts[part]
    cdef Span span = Span(&job.call, NULL, job.offsets, NULL, job.bounds[part], 0, Sums(0, 0), NULL)
    if job.call.product != GATHER:
        span.z = column_zero(job, part)
        clear(job.space, span.z, own.first_column, own.end_column)
    if job.shelves != NULL:
        multiply_shelves(job.shelves, part, &span)
    elif job.pairs != NULL:
        sweep_in_pairs(job, part, &span)
    elif job.order == NULL or job.call.y == NULL:
        multiply_blocks(job, &span, job.bounds[part + 1])
    elif job.space.single:
        multiply_sorted(job, part, &span, <float*> job.call.y)
    else:
        multiply_sorted(job, part, &span, <double*> job.call.y)
    own.sums = span.sums


cdef Sums multiply_share(const Job* job, int part) noexcept nogil:
    """Clears z just ahead of its use. Part `part_count` is the blocks that were left over."""
    cdef const Shares* shares = job.shares
    cdef Span span = Span(&job.call, NULL, job.offsets, job.z, 0, 0, Sums(0, 0), NULL)
    cdef const Block* block
    cdef Py_ssize_t k, cleared = shares.edges[part]
    for k in range(shares.starts[part], shares.starts[part + 1]):
        block, span.lo = &job.blocks[shares.blocks[k]], shares.blocks[k] * BLOCK_ROWS
        clear(job.space, job.z, cleared, block.last_column + 1)
        cleared = max(cleared, block.last_column + 1)
        multiply_blocks(job, &span, span.lo + block.rows)
    clear(job.space, job.z, cleared, shares.edges[min(part + 1, job.part_count)])
    return span.sums


cdef void multiply_own_columns(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    job.parts[part].sums = multiply_share(job, part)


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


cdef class CsrOperator(Operator):
    """Products with checked CSR arrays: int64 offsets, int32 or int64 columns, real values.

    One that is not `buffered` takes A'y to be A y, until it has buffers or a transpose.
    """

    cdef const int64_t* offsets
    cdef Block* blocks
    cdef int part_count
    cdef Py_ssize_t[MAX_PARTS + 1] bounds
    cdef Part[MAX_PARTS] parts
    cdef readonly Py_ssize_t buffer_size
    cdef readonly str layout  # None until many products are expected
    cdef bint is_sorted, has_room
    cdef Operator stack  # serves every product, if there is one
    cdef void* buffers
    cdef object matrix, buffer_memory
    cdef list owned
    cdef CsrOperator transpose
    cdef const int32_t* order
    cdef Py_ssize_t run_length
    cdef double* reordered
    cdef readonly cnp.ndarray pairs  # None unless sweeps interleave x and z
    cdef Tiling tiling
    cdef Sharing sharing

    def __init__(self, matrix, int threads, bint is_sorted=True, bint buffered=True):
        super().__init__(matrix.shape[0], matrix.shape[1], threads, matrix.values.itemsize == 4)
        self.owned, self.is_sorted = [], is_sorted
        self.blocks = <Block*> keep(self.owned, (self.rows // BLOCK_ROWS + 1) * sizeof(Block))
        self.adopt(matrix)
        if buffered:
            self.take_buffers()

    def take_buffers(self, bint has_room=True):
        """Scatter A'y from now on, which takes `buffer_size` more numbers.

        Pairs or a stack, where they pay, need room for two more for each column and thread.
        """
        self.allocate_buffers(self.buffer_size)
        self.has_room = has_room
        if has_room and suits_pairs(self.matrix, self.part_count):
            self.pairs = new_doubles(2 * self.part_count * (self.cols + MARGIN))

    cdef int adopt(self, matrix) except -1:
        cdef Block whole
        self.matrix, self.offsets = matrix, longs(matrix.offsets)
        self.part_count = parts_for(self.offsets[self.rows] + 4 * self.rows, self.threads)
        whole.columns, whole.values = address(matrix.columns), address(matrix.values)
        whole.column_type = INT64 if matrix.columns.itemsize == 8 else INT32
        whole.value_type = FLOAT32 if self.takes_single else FLOAT64
        with nogil:
            split_rows(self.offsets, self.rows, self.part_count, self.bounds)
            survey_blocks(self.blocks, self.offsets, self.rows, whole, self.is_sorted, self.threads)
            self.lay_out_buffers()
        return 0

    cdef int allocate_buffers(self, Py_ssize_t size) except -1:
        self.buffer_memory = new_doubles(MARGIN + size)
        self.buffers = <double*> address(self.buffer_memory) + MARGIN
        return 0

    cdef void lay_out_buffers(self) noexcept nogil:
        cdef int part
        cdef Py_ssize_t number, first, end, spans = 0
        for part in range(self.part_count):
            first, end = self.cols, 0
            for number in range(
                self.bounds[part] // BLOCK_ROWS,
                (self.bounds[part + 1] + BLOCK_ROWS - 1) // BLOCK_ROWS,
            ):
                first = min(first, self.blocks[number].first_column)
                end = max(end, self.blocks[number].last_column + 1)
            first = min(first, end)
            self.parts[part] = Part(first, end, spans, Sums(0.0, 0.0))
            spans += end - first + MARGIN
        self.buffer_size = spans - self.parts[1].buffer_start if self.part_count > 1 else 0

    def store_transpose(self, CsrOperator transpose not None):
        """Take A'y from `transpose` from now on."""
        if (transpose.rows, transpose.cols) != (self.cols, self.rows):
            raise ValueError("the transpose has the wrong shape")
        self.transpose, self.buffer_memory = transpose, None
        self.buffers = NULL

    @property
    def sweeps_without_image(self):
        return self.buffers != NULL

    def expect_many_products(self):
        if self.offsets[self.rows] < REPACKING_PAYS_FROM or self.layout is not None:
            return
        if self.has_room and self.is_sorted and (lots := data_and_regulariser(self.matrix)):
            self.stack_up(lots)
            return
        layout = "blocks"
        if self.transpose is not None:
            self.transpose.expect_many_products()
        else:
            both_ways = self.buffers != NULL and self.is_sorted
            layout = best_layout(self.matrix, both_ways, self.pairs is not None)
        if not layout.startswith("blocks"):
            self.pairs = None
        if layout == "sorted rows":
            self.sort_rows()
        elif layout == "tiles":
            self.tiling = tiled(self.matrix, self.bounds, self.part_count)
        else:
            self.repack(layout == "blocks, looking ahead")
            layout += ", shared by columns" * (self.sharing is not None)
        self.layout = layout

    cdef int stack_up(self, tuple lots) except -1:
        cdef CsrOperator lot
        self.pairs, halves = None, []
        for rows in lots:
            lot = CsrOperator(rows, self.threads, buffered=False)
            lot.take_buffers(False)
            lot.expect_many_products()
            halves.append(lot)
        self.stack = Stacked(*halves)
        self.layout = "; then ".join([half.layout or "plain" for half in halves])
        self.allocate_buffers(0)
        return 0

    cdef int sort_rows(self) except -1:
        # Long enough to use each column a few times, and short enough to keep y in the cache.
        run = max(SHORTEST_RUN, 4 * self.cols * self.matrix.shape[0] // self.matrix.nnz)
        matrix, order = rows_by_first_column(self.matrix, ROW_BUCKETS, run, self.threads)
        self.owned.append(order)
        # Allocated first, for any split: once the rows are adopted, nothing may fail.
        self.allocate_buffers(self.part_count * (self.cols + MARGIN))
        self.run_length = min(run, self.rows // self.part_count + 1)
        self.reordered = <double*> keep(self.owned, 8 * self.part_count * self.run_length)
        self.order = ints(order)
        self.adopt(matrix)
        with nogil:
            repack_blocks(self.blocks, self.offsets, self.rows, self.cols, True, NULL, self.threads)
        return 0

    cdef int repack(self, bint looks_ahead) except -1:
        # Pages of the arena that no block needs are never touched.
        cdef int64_t size = arena_bytes(self.offsets, self.rows) + LOOK_AHEAD * sizeof(int32_t)
        cdef char* arena = <char*> keep(self.owned, size)
        cdef Py_ssize_t number, count = (self.rows + BLOCK_ROWS - 1) // BLOCK_ROWS
        cdef bint in_sweeps = self.buffers != NULL and self.pairs is None
        cdef const int64_t* offsets
        cdef Block* block
        costs = new_doubles(count)
        cdef double* work = doubles(costs)
        self.layout = "blocks"  # they cannot be repacked twice, whatever fails below
        with nogil:
            repack_blocks(
                self.blocks, self.offsets, self.rows, self.cols, self.is_sorted, arena, self.threads
            )
            for number in range(count):
                block, offsets = &self.blocks[number], self.offsets + number * BLOCK_ROWS
                if in_sweeps and offsets[block.rows] + LOOK_AHEAD <= self.offsets[self.rows]:
                    block.far_places = far_places(block, offsets, looks_ahead)
                work[number] = block_work(block, offsets)
            split_blocks(work, self.offsets, self.rows, self.part_count, self.bounds)
            self.lay_out_buffers()
        if self.buffers == NULL:
            return 0
        try:
            self.sharing = shared_by_columns(self.blocks, costs, self.cols, self.part_count)
            self.allocate_buffers(self.buffer_size if self.sharing is None else 0)
        except BaseException:  # the old buffers may be too small now; one part needs none
            self.sharing, self.part_count, self.bounds[1] = None, 1, self.rows
            self.lay_out_buffers()
            raise
        return 0

    cdef Sums run(self, CsrCall call, void* z) noexcept nogil:
        cdef Job job = Job(
            self.offsets, self.blocks, &self.bounds[0], &self.parts[0], self.part_count, call,
            self.domain(call.single), z, self.buffers, self.order, self.run_length, self.reordered,
            NULL, NULL, NULL,
        )
        if self.pairs is not None and call.product == SWEEP and not call.single:
            job.pairs = <double*> cnp.PyArray_DATA(self.pairs)
        if self.tiling is not None:
            job.shelves = &self.tiling.shelves
        cdef Sums total = Sums(0.0, 0.0)
        cdef int part
        if call.product == GATHER:
            run_parts(multiply_part, &job, self.part_count)
        elif self.sharing is None:
            run_parts(multiply_part, &job, self.part_count)
            run_parts(sum_buffers_part, &job, job.space.parts)
        else:
            job.shares = &self.sharing.shares
            run_parts(multiply_own_columns, &job, self.part_count)
            total = multiply_share(&job, self.part_count)
        for part in range(self.part_count):
            total.squares += self.parts[part].sums.squares
            total.dot += self.parts[part].sums.dot
        return total

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        if self.stack is not None:
            return self.stack.apply(single, y, a, x, b, sums)
        cdef const void* partner = x if self.rows == self.cols else NULL
        sums[0] = self.run(CsrCall(GATHER, single, a, b, x, partner, y), NULL)
        return 0

    cdef int apply_adjoint(self, bint single, void* z, const void* y) except -1 nogil:
        if self.stack is not None:
            self.stack.apply_adjoint(single, z, y)
        elif self.transpose is not None:
            self.transpose.run(CsrCall(GATHER, single, 1.0, 0.0, y, NULL, z), NULL)
        elif self.buffers == NULL:
            self.run(CsrCall(GATHER, single, 1.0, 0.0, y, NULL, z), NULL)
        else:
            self.run(CsrCall(SCATTER, single, 1.0, 0.0, NULL, NULL, <void*> y), z)
        return 0

    cdef int sweep(
        self, bint single, void* z, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        if self.stack is not None:
            return self.stack.sweep(single, z, y, a, x, b, sums)
        if self.buffers == NULL:
            return Operator.sweep(self, single, z, y, a, x, b, sums)
        sums[0] = self.run(CsrCall(SWEEP, single, a, b, x, NULL, y), z)
        return 0
