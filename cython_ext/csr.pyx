"""The CSR operator, which owns a matrix's layout; `products` multiplies with it.

Where buffers for A'y would outweigh A itself, a stored transpose is gathered instead. A long run
moves to the layout that `locality` chooses, and to `column_shares` where those pay.
"""

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t

from .arrays cimport address, doubles, ints, keep, longs, new_doubles
from .balance cimport block_work, split_blocks
from .column_shares cimport Sharing, shared_by_columns
from .csr_blocks cimport arena_bytes, repack_blocks, survey_blocks
from .far_places cimport far_places
from .kernel_calls cimport (
    BLOCK_ROWS, FLOAT32, FLOAT64, GATHER, INT32, INT64, SCATTER, SWEEP, Block, CsrCall, Sums,
)
from .operators cimport Operator
from .parallel cimport MARGIN, MAX_PARTS, parts_for, split_rows
from .products cimport Job, Part, multiply
from .relay cimport LEGS
from .tiles cimport Tiling, tiled

from .locality import (
    best_layout, data_and_regulariser, has_far_columns, pairs_beat_copies, suits_pairs,
)
from .row_sort import rows_by_first_column
from .stacked import Stacked

cdef int64_t REPACKING_PAYS_FROM = 1500  # nonzeros

cdef Py_ssize_t ROW_BUCKETS = 256  # more would be written too far apart
cdef Py_ssize_t SHORTEST_RUN = 32768


cdef class CsrOperator(Operator):
    """Products with checked CSR arrays: int64 offsets, int32 or int64 columns, real values.

    One that is not `buffered` takes A'y to be A y, until it has buffers or a transpose.
    """

    cdef const int64_t* offsets
    cdef Block* blocks
    cdef int part_count
    cdef Py_ssize_t[MAX_PARTS + 1] bounds
    cdef Py_ssize_t* cuts
    cdef Part[MAX_PARTS] parts
    cdef readonly Py_ssize_t buffer_size
    cdef readonly str layout  # None until many products are expected
    cdef bint is_sorted, has_room
    cdef readonly bint is_far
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
        self.part_count = parts_for(matrix.nnz + 4 * self.rows, threads)
        self.cuts = <Py_ssize_t*> keep(self.owned, 8 * (LEGS * self.part_count + 1))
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
        self.is_far = has_far_columns(matrix)
        whole.columns, whole.values = address(matrix.columns), address(matrix.values)
        whole.column_type = INT64 if matrix.columns.itemsize == 8 else INT32
        whole.value_type = FLOAT32 if self.takes_single else FLOAT64
        with nogil:
            split_rows(self.offsets, self.rows, self.part_count, self.bounds)
            split_rows(self.offsets, self.rows, LEGS * self.part_count, self.cuts)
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
            self.parts[part] = Part(first, end, spans, 0, Sums(0.0, 0.0))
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
        if self.pairs is not None and pairs_beat_copies(self.matrix, self.part_count):
            self.lay_out("blocks")
        elif self.has_room and self.is_sorted and (lots := data_and_regulariser(self.matrix)):
            self.stack_up(lots)
        elif self.transpose is not None:
            self.transpose.expect_many_products()
            self.lay_out("blocks")
        else:
            both_ways = self.buffers != NULL and self.is_sorted
            self.lay_out(best_layout(self.matrix, both_ways, self.pairs is not None))

    cdef int lay_out(self, str layout) except -1:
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
        return 0

    cdef int stack_up(self, list lots) except -1:
        cdef CsrOperator lot
        self.pairs, halves = None, []
        for rows, layout in lots:
            lot = CsrOperator(rows, self.threads, buffered=False)
            lot.take_buffers(False)
            lot.lay_out(layout)
            halves.append(lot)
        self.stack = Stacked(*halves)
        self.layout = "; then ".join([half.layout for half in halves])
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
        with nogil:  # this may overwrite the copy's columns, which only the blocks can then read
            repack_blocks(self.blocks, self.offsets, self.rows, self.cols, True, NULL, self.threads)
        return 0

    cdef int repack(self, bint looks_ahead) except -1:
        # Pages of the arena that no block needs take no memory.
        cdef int64_t size = arena_bytes(self.offsets, self.rows)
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
                if in_sweeps and block.has_sequel:
                    block.far_places = far_places(block, offsets, looks_ahead)
                work[number] = block_work(block, offsets)
            split_blocks(work, self.offsets, self.rows, self.part_count, self.bounds)
            split_blocks(work, self.offsets, self.rows, LEGS * self.part_count, self.cuts)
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
            self.offsets, self.blocks, &self.bounds[0], self.cuts, &self.parts[0], self.part_count,
            call, self.domain(call.single), z, self.buffers, self.order, self.run_length,
            self.reordered, NULL, NULL, NULL, self.is_far,
        )
        if self.pairs is not None and call.product == SWEEP and not call.single:
            job.pairs, job.is_far = <double*> cnp.PyArray_DATA(self.pairs), False
        if self.tiling is not None:
            job.shelves = &self.tiling.shelves
        if self.sharing is not None:
            job.shares = &self.sharing.shares
        return multiply(&job)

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
