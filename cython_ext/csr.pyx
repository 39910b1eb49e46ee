"""The threaded CSR operator.

A'y is scattered row by row into one buffer for each part, so that a step of least squares reads A
once. Where those buffers would outweigh A itself, a stored transpose is gathered instead.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from cython cimport floating
from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memset

from .arrays cimport address, longs
from .csr_blocks cimport narrow_blocks, survey_blocks
from .kernel_calls cimport (
    BLOCK_ROWS, GATHER, SCATTER, SWEEP, Block, CsrCall, CsrKernel, Rows, Sums
)
from .operators cimport Operator
from .parallel cimport MAX_PARTS, even_bound, parts_for, run_parts, split_rows
from .vectors cimport Space, element

import numpy as np

from .cpu import kernel_capsule

cdef CsrKernel kernel = <CsrKernel> PyCapsule_GetPointer(kernel_capsule("csr_kernels"), NULL)

# Below this many nonzeros A stays in the nearest caches, and narrowing it gains nothing.
cdef int64_t NARROWING_PAYS_FROM = 50000

cdef struct Part:
    Py_ssize_t first_column, end_column  # the columns that its rows touch
    Py_ssize_t buffer_start
    Sums sums

cdef struct Job:
    const Rows* rows
    const Py_ssize_t* bounds
    Part* parts
    int part_count
    CsrCall call
    Space space
    void* z
    void* buffers


cdef inline void* column_zero(Job* job, int part) noexcept nogil:
    """Where column 0 would lie in the buffer of `part`. Part 0 writes to z itself."""
    cdef Part* own = &job.parts[part]
    if part == 0:
        return job.z
    return element(job.space, job.buffers, own.buffer_start - own.first_column)


cdef inline void clear(Space space, void* vector, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    if hi > lo:
        memset(element(space, vector, lo), 0, (hi - lo) * (4 if space.single else 8))


cdef void multiply_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Part* own = &job.parts[part]
    cdef void* z = NULL
    if job.call.product != GATHER:
        z = column_zero(job, part)
        clear(job.space, z, own.first_column, own.end_column)
    own.sums = kernel(job.rows, &job.call, z, job.bounds[part], job.bounds[part + 1])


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
    """Products with checked CSR arrays: int64 offsets, int32 or int64 columns, real values."""

    cdef Rows data
    cdef int part_count
    cdef Py_ssize_t[MAX_PARTS + 1] bounds
    cdef Part[MAX_PARTS] parts
    cdef readonly Py_ssize_t buffer_size
    cdef void* buffers
    cdef list owned
    cdef CsrOperator transpose

    def __init__(self, matrix, int threads, bint is_sorted=True, bint symmetric=False):
        super().__init__(matrix.shape[0], matrix.shape[1], threads, matrix.values.itemsize == 4)
        blocks = np.empty((self.rows // BLOCK_ROWS + 1) * sizeof(Block), np.uint8)
        self.owned = [matrix, blocks]
        self.data = Rows(
            longs(matrix.offsets), address(matrix.columns), address(matrix.values),
            matrix.columns.itemsize == 8, self.takes_single, NULL, NULL, <Block*> address(blocks),
        )
        self.part_count = parts_for(self.data.offsets[self.rows] + 2 * self.rows, threads)
        with nogil:
            split_rows(self.data.offsets, self.rows, self.part_count, self.bounds)
            survey_blocks(&self.data, self.rows, is_sorted, threads)
            self.lay_out_buffers()
        if not symmetric:
            self.owned.append(np.empty(self.buffer_size))
            self.buffers = address(self.owned[2])

    cdef void lay_out_buffers(self) noexcept nogil:
        cdef int part
        cdef Py_ssize_t number, first, end
        for part in range(self.part_count):
            first, end = self.cols, 0
            for number in range(
                self.bounds[part] // BLOCK_ROWS,
                (self.bounds[part + 1] + BLOCK_ROWS - 1) // BLOCK_ROWS,
            ):
                first = min(first, self.data.blocks[number].first_column)
                end = max(end, self.data.blocks[number].last_column + 1)
            first = min(first, end)
            self.parts[part] = Part(first, end, self.buffer_size, Sums(0.0, 0.0))
            if part > 0:
                self.buffer_size += end - first + 16

    def store_transpose(self, CsrOperator transpose not None):
        """Take A'y from `transpose` from now on."""
        if (transpose.rows, transpose.cols) != (self.cols, self.rows):
            raise ValueError("the transpose has the wrong shape")
        self.transpose = transpose

    @property
    def sweeps_without_image(self):
        return self.transpose is None and self.buffers != NULL

    def expect_many_products(self):
        cdef int64_t nonzeros = self.data.offsets[self.rows]
        if self.transpose is not None:
            self.transpose.expect_many_products()
        if nonzeros < NARROWING_PAYS_FROM or self.data.narrow_columns != NULL:
            return
        # Pages that no block narrows into are never touched.
        columns = np.empty(nonzeros, np.uint16)
        values = np.empty(0 if self.takes_single else nonzeros, np.float32)
        self.owned += [columns, values]
        self.data.narrow_columns = <uint16_t*> address(columns)
        self.data.narrow_values = <float*> address(values)
        with nogil:
            narrow_blocks(&self.data, self.rows, self.threads)

    cdef Sums run(self, CsrCall call, void* z) noexcept nogil:
        cdef Job job = Job(
            &self.data, &self.bounds[0], &self.parts[0], self.part_count, call,
            self.domain(call.single), z, self.buffers,
        )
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
        if self.transpose is not None or self.buffers == NULL:
            return Operator.sweep(self, single, z, y, a, x, b, sums)
        sums[0] = self.run(CsrCall(SWEEP, single, a, b, x, NULL, y), z)
        return 0
