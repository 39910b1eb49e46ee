"""The threaded CSR operator.

A'y is scattered row by row into one buffer for each part, so that a step of least squares reads A
once. Where those buffers would outweigh A itself, a stored transpose is gathered instead. A long
run on a wide matrix takes both products from its transpose, which visits only the short vector out
of order. One that misses the cache often gets its rows sorted, or else is cut into tiles.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from cython cimport floating
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .arrays cimport address, ints, longs
from .csr_blocks cimport arena_bytes, repack_blocks, survey_blocks
from .kernel_calls cimport (
    BLOCK_ROWS, FLOAT32, FLOAT64, GATHER, INT32, INT64, PAIRED_SWEEP, ROWS, SCATTER, SWEEP,
    Block, CsrCall, CsrKernel, Span, Sums,
)
from .operators cimport Operator
from .parallel cimport MAX_PARTS, even_bound, parts_for, run_parts, split_rows
from .tiles cimport Shelves, Tiling, multiply_shelves, tiled
from .vectors cimport Space, element, scale

import numpy as np

from .cpu import kernel_capsule
from .locality import has_narrow_rows_in_no_order, miss_rate, rows_by_first_column

cdef CsrKernel by_rows = <CsrKernel> PyCapsule_GetPointer(kernel_capsule("csr_kernels"), NULL)
cdef CsrKernel by_simd = <CsrKernel> PyCapsule_GetPointer(kernel_capsule("simd_kernels"), NULL)

cdef int64_t REPACKING_PAYS_FROM = 1500  # nonzeros

# Pairing x with z pays where the columns that a block touches overflow the inner caches, and each
# is used often enough to repay the copy. Long rows evict their own lines too soon.
cdef int64_t PAIRING_FROM_COLUMNS = 16384
cdef int64_t PAIRING_FROM_USES = 8
cdef int64_t PAIRING_UP_TO_LENGTH = 64

# The transpose alone pays where x and z overflow the inner caches, and long rows hop about in them.
cdef int64_t TRANSPOSING_FROM_COLUMNS = 65536
cdef int64_t TRANSPOSING_FROM_LENGTH = 16

# A copy that uses the cache better pays where x and z overflow the second level, and this share of
# the entries misses the first.
cdef int64_t REARRANGING_FROM_COLUMNS = 40000
cdef int64_t SORTING_FROM_LENGTH = 6
cdef double LOOKING_AHEAD_FROM_MISSES = 0.04
cdef double SORTING_FROM_MISSES = 0.1
cdef double TILING_FROM_MISSES = 0.5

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
    const Shelves* shelves


cdef inline void* column_zero(Job* job, int part) noexcept nogil:
    """Where column 0 would lie in the buffer of `part`. Unless paired, part 0 writes to z."""
    cdef Py_ssize_t start = job.parts[part].buffer_start - job.parts[part].first_column
    if job.call.product == PAIRED_SWEEP:
        return element(job.space, job.buffers, 2 * start)
    if part == 0:
        return job.z
    return element(job.space, job.buffers, start - job.parts[1].buffer_start)


cdef inline void clear(Space space, void* vector, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    if hi > lo:
        memset(element(space, vector, lo), 0, (hi - lo) * (4 if space.single else 8))


cdef void pair(floating* pairs, const floating* x, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(lo, hi):
        pairs[2 * i], pairs[2 * i + 1] = x[i], 0


cdef inline void multiply_block(Span* span) noexcept nogil:
    if span.block.arrangement == ROWS:
        by_rows(span)
    else:
        by_simd(span)


cdef void multiply_sorted_block(Span* span, const int32_t* order, floating* y) noexcept nogil:
    cdef floating[BLOCK_ROWS] own
    cdef const CsrCall* given = span.call
    cdef CsrCall call = given[0]
    cdef Py_ssize_t i
    call.y, span.call = &own[0] - span.lo, &call
    if call.product == SCATTER or call.b != 0:
        for i in range(span.lo, span.hi):
            own[i - span.lo] = y[order[i]]
    multiply_block(span)
    if call.product != SCATTER:
        for i in range(span.lo, span.hi):
            y[order[i]] = own[i - span.lo]
    span.call = given


cdef void multiply_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Part* own = &job.parts[part]
    cdef Span span = Span(&job.call, NULL, job.offsets, NULL, job.bounds[part], 0, Sums(0.0, 0.0))
    if job.call.product != GATHER:
        span.z = column_zero(job, part)
        if job.call.product != PAIRED_SWEEP:
            clear(job.space, span.z, own.first_column, own.end_column)
        elif job.space.single:
            pair(<float*> span.z, <const float*> job.call.x, own.first_column, own.end_column)
        else:
            pair(<double*> span.z, <const double*> job.call.x, own.first_column, own.end_column)
    if job.shelves != NULL:
        multiply_shelves(job.shelves, part, &span)
        span.lo = span.hi
    while span.lo < job.bounds[part + 1]:
        span.block = &job.blocks[span.lo // BLOCK_ROWS]
        span.hi = min(job.bounds[part + 1], (span.lo // BLOCK_ROWS + 1) * BLOCK_ROWS)
        if job.order == NULL or job.call.y == NULL:
            multiply_block(&span)
        elif job.space.single:
            multiply_sorted_block(&span, job.order, <float*> job.call.y)
        else:
            multiply_sorted_block(&span, job.order, <double*> job.call.y)
        span.lo = span.hi
    own.sums = span.sums


cdef void add(
    floating* z, const floating* extra, bint paired, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(lo, hi):
        z[i] += extra[2 * i + 1] if paired else extra[i]


cdef void sum_buffers_part(void* context, int share) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t lo = even_bound(job.space.size, job.space.parts, share)
    cdef Py_ssize_t hi = even_bound(job.space.size, job.space.parts, share + 1)
    cdef Py_ssize_t first, end
    cdef bint paired = job.call.product == PAIRED_SWEEP
    cdef int part
    clear(job.space, job.z, lo, hi if paired else min(hi, job.parts[0].first_column))
    clear(job.space, job.z, hi if paired else max(lo, job.parts[0].end_column), hi)
    for part in range(not paired, job.part_count):
        first, end = max(lo, job.parts[part].first_column), min(hi, job.parts[part].end_column)
        if job.space.single:
            add(<float*> job.z, <const float*> column_zero(job, part), paired, first, end)
        else:
            add(<double*> job.z, <const double*> column_zero(job, part), paired, first, end)


cdef class CsrOperator(Operator):
    """Products with checked CSR arrays: int64 offsets, int32 or int64 columns, real values.

    A `symmetric` one has no buffers, and takes A'y to be A y.
    """

    cdef const int64_t* offsets
    cdef Block* blocks
    cdef int part_count
    cdef Py_ssize_t[MAX_PARTS + 1] bounds
    cdef Part[MAX_PARTS] parts
    cdef Py_ssize_t spans  # columns touched, summed over the parts
    cdef readonly Py_ssize_t buffer_size
    cdef readonly bint paired
    cdef bint is_sorted, repacked
    cdef void* buffers
    cdef object matrix
    cdef list owned
    cdef CsrOperator transpose
    cdef void* images  # room for two, if A x too is taken from the transpose
    cdef const int32_t* order
    cdef readonly Tiling tiling

    def __init__(self, matrix, int threads, bint is_sorted=True, bint symmetric=False):
        super().__init__(matrix.shape[0], matrix.shape[1], threads, matrix.values.itemsize == 4)
        self.owned, self.is_sorted = [], is_sorted
        self.blocks = <Block*> self.keep((self.rows // BLOCK_ROWS + 1) * sizeof(Block))
        self.adopt(matrix)
        if not symmetric:
            self.buffers = self.keep(self.buffer_size * sizeof(double))

    cdef int adopt(self, matrix) except -1:
        cdef Block whole
        self.matrix, self.offsets = matrix, longs(matrix.offsets)
        self.part_count = parts_for(self.offsets[self.rows] + 2 * self.rows, self.threads)
        whole.columns, whole.values = address(matrix.columns), address(matrix.values)
        whole.column_type = INT64 if matrix.columns.itemsize == 8 else INT32
        whole.value_type = FLOAT32 if self.takes_single else FLOAT64
        with nogil:
            split_rows(self.offsets, self.rows, self.part_count, self.bounds)
            survey_blocks(self.blocks, self.offsets, self.rows, whole, self.is_sorted, self.threads)
            self.lay_out_buffers()
        return 0

    cdef void* keep(self, Py_ssize_t bytes) except NULL:
        array = np.empty(bytes + 1, np.uint8)
        self.owned.append(array)
        return address(array)

    cdef void lay_out_buffers(self) noexcept nogil:
        cdef int part
        cdef Py_ssize_t number, first, end
        self.spans = 0
        for part in range(self.part_count):
            first, end = self.cols, 0
            for number in range(
                self.bounds[part] // BLOCK_ROWS,
                (self.bounds[part + 1] + BLOCK_ROWS - 1) // BLOCK_ROWS,
            ):
                first = min(first, self.blocks[number].first_column)
                end = max(end, self.blocks[number].last_column + 1)
            first = min(first, end)
            self.parts[part] = Part(first, end, self.spans, Sums(0.0, 0.0))
            self.spans += end - first + 16
        self.buffer_size = self.spans - self.parts[1].buffer_start if self.part_count > 1 else 0

    cdef bint pairing_pays(self) noexcept nogil:
        cdef Py_ssize_t number, count = (self.rows + BLOCK_ROWS - 1) // BLOCK_ROWS, scattered = 0
        for number in range(count):
            if self.blocks[number].arrangement != ROWS:
                return False
            scattered += self.blocks[number].scattered
        return (
            2 * scattered > count and self.cols >= PAIRING_FROM_COLUMNS
            and self.offsets[self.rows] >= PAIRING_FROM_USES * self.spans
            and self.offsets[self.rows] <= PAIRING_UP_TO_LENGTH * self.rows
        )

    cdef bint transposing_pays(self) except -1:
        cdef int64_t nonzeros = self.offsets[self.rows]
        if not (
            self.buffers != NULL and self.transpose is None
            and self.cols >= max(TRANSPOSING_FROM_COLUMNS, 2 * self.rows)
            and nonzeros >= max(TRANSPOSING_FROM_LENGTH * self.rows, 2 * self.cols)
        ):
            return False
        columns, places = self.matrix.columns, np.random.default_rng(0).integers(1, nonzeros, 500)
        return np.mean(np.abs(columns[places] - columns[places - 1]) > 8) > 0.25

    cdef bint rearrange(self) except -1:
        """Adapt to the rate of cache misses. True if that took a copy of the entries."""
        cdef int64_t nonzeros = self.offsets[self.rows]
        if not (
            self.buffers != NULL and self.transpose is None and self.is_sorted
            and self.rows != self.cols and REARRANGING_FROM_COLUMNS <= self.cols <= nonzeros // 4
        ):
            return False
        cdef Py_ssize_t number
        cdef double misses = miss_rate(self.matrix)
        if (
            misses > SORTING_FROM_MISSES and nonzeros >= SORTING_FROM_LENGTH * self.rows
            and has_narrow_rows_in_no_order(self.matrix)
        ):
            matrix, order = rows_by_first_column(self.matrix, 256, self.threads)
            self.owned.append(order)
            # Allocated first: once the rows are adopted, nothing may fail.
            self.buffers = self.keep(8 * self.part_count * (self.cols + 16))
            self.order = ints(order)
            self.adopt(matrix)
            with nogil:
                repack_blocks(
                    self.blocks, self.offsets, self.rows, self.cols, True, NULL, self.threads
                )
            return True
        if misses > TILING_FROM_MISSES:
            self.tiling = tiled(self.matrix, self.bounds, self.part_count)
        for number in range((self.rows + BLOCK_ROWS - 1) // BLOCK_ROWS):
            self.blocks[number].looks_ahead = misses > LOOKING_AHEAD_FROM_MISSES
        return self.tiling is not None

    @property
    def by_transpose_alone(self):
        return self.images != NULL

    @property
    def has_sorted_rows(self):
        return self.order != NULL

    def store_transpose(self, CsrOperator transpose not None):
        """Take A'y from `transpose` from now on."""
        if (transpose.rows, transpose.cols) != (self.cols, self.rows):
            raise ValueError("the transpose has the wrong shape")
        self.transpose = transpose

    @property
    def sweeps_without_image(self):
        return self.images != NULL or (self.transpose is None and self.buffers != NULL)

    def expect_many_products(self):
        if self.offsets[self.rows] < REPACKING_PAYS_FROM or self.repacked:
            return
        if self.transposing_pays():  # this copy takes the place of the repacked one
            self.transpose = CsrOperator(self.matrix.transposed(), self.threads)
            self.images, self.repacked = self.keep(2 * self.rows * sizeof(double)), True
            return
        if self.rearrange():  # and so does this one
            self.repacked = True
            return
        if self.transpose is not None:
            self.transpose.expect_many_products()
        # Pages of the arena that no block needs are never touched.
        cdef char* arena = <char*> self.keep(arena_bytes(self.offsets, self.rows))
        self.repacked = True
        with nogil:
            repack_blocks(
                self.blocks, self.offsets, self.rows, self.cols, self.is_sorted, arena, self.threads
            )
            self.lay_out_buffers()  # padded diagonals reach a little further
        if self.buffers != NULL:
            self.paired = self.transpose is None and self.pairing_pays()
            self.buffers = self.keep(8 * (2 * self.spans if self.paired else self.buffer_size))

    cdef Sums run(self, CsrCall call, void* z) noexcept nogil:
        cdef Job job = Job(
            self.offsets, self.blocks, &self.bounds[0], &self.parts[0], self.part_count, call,
            self.domain(call.single), z, self.buffers, self.order, NULL,
        )
        if self.tiling is not None:
            job.shelves = &self.tiling.shelves
        cdef Sums total = Sums(0.0, 0.0)
        cdef int part
        run_parts(multiply_part, &job, self.part_count)
        if call.product != GATHER:
            run_parts(sum_buffers_part, &job, job.space.parts)
        for part in range(self.part_count):
            total.squares += self.parts[part].sums.squares
            total.dot += self.parts[part].sums.dot
        return total

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        cdef const void* partner = x if self.rows == self.cols else NULL
        if self.images != NULL:
            self.transpose.apply_adjoint(single, self.images, x)
            sums[0] = scale(self.image(single), y, a, NULL, self.images, b)
        else:
            sums[0] = self.run(CsrCall(GATHER, single, a, b, x, partner, y), NULL)
        return 0

    cdef int apply_adjoint(self, bint single, void* z, const void* y) except -1 nogil:
        if self.transpose is not None:
            self.transpose.run(CsrCall(GATHER, single, 1.0, 0.0, y, NULL, z), NULL)
        elif self.buffers == NULL:
            self.run(CsrCall(GATHER, single, 1.0, 0.0, y, NULL, z), NULL)
        else:
            self.run(CsrCall(SCATTER, single, 1.0, 0.0, NULL, NULL, <void*> y), z)
        return 0

    cdef int sweep(
        self, bint single, void* z, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        if y == NULL and self.images != NULL:
            y = <double*> self.images + self.rows
        if self.transpose is not None or self.buffers == NULL:
            return Operator.sweep(self, single, z, y, a, x, b, sums)
        sums[0] = self.run(
            CsrCall(PAIRED_SWEEP if self.paired else SWEEP, single, a, b, x, NULL, y), z
        )
        return 0
