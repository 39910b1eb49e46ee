"""Finds the cheapest exact way to read each block of rows: products are bound by memory."""

from cython cimport floating
from libc.stdint cimport INT64_MAX, UINT16_MAX, int32_t, int64_t, uint16_t

from .kernel_calls cimport ALL_ONES, BLOCK_ROWS, NARROWED, STORED, Block
from .parallel cimport MAX_PARTS, parts_for, run_parts, split_rows

ctypedef fused column_t:
    int32_t
    int64_t

cdef struct Job:
    Rows* rows
    bint is_sorted, narrowing
    Py_ssize_t count
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void survey(
    Block* block, const int64_t* offsets, Py_ssize_t count, const column_t* columns, bint is_sorted
) noexcept nogil:
    cdef int64_t k, first = INT64_MAX, last = -1, width = offsets[1] - offsets[0], varies = 0
    cdef Py_ssize_t i
    for i in range(count):
        varies |= (offsets[i + 1] - offsets[i]) ^ width
        if is_sorted and offsets[i + 1] > offsets[i]:
            first = min(first, <int64_t> columns[offsets[i]])
            last = max(last, <int64_t> columns[offsets[i + 1] - 1])
    if not is_sorted:
        for k in range(offsets[0], offsets[count]):
            first = min(first, <int64_t> columns[k])
            last = max(last, <int64_t> columns[k])
    block.first_column, block.last_column = first, last
    block.width = 0 if varies or width > 255 else width
    block.column_storage = block.value_storage = STORED


cdef void narrow_columns(
    Block* block, const column_t* columns, uint16_t* narrow, int64_t start, int64_t end
) noexcept nogil:
    cdef int64_t k
    cdef column_t base = <column_t> block.first_column
    if block.last_column - block.first_column <= UINT16_MAX:
        for k in range(start, end):
            narrow[k] = <uint16_t> (columns[k] - base)
        block.column_storage = NARROWED


cdef void narrow_values(
    Block* block, const floating* values, float* narrow, int64_t start, int64_t end
) noexcept nogil:
    cdef int64_t k = start
    cdef double lost = 0.0
    while k < end and values[k] == 1:
        k += 1
    if k == end:
        block.value_storage = ALL_ONES
    elif floating is double:
        if <float> values[k] != values[k] or <float> values[end - 1] != values[end - 1]:
            return
        for k in range(start, end):
            narrow[k] = <float> values[k]
            lost = 1.0 if narrow[k] != values[k] else lost
        if lost == 0:
            block.value_storage = NARROWED


cdef void treat_block(Job* job, Py_ssize_t number) noexcept nogil:
    cdef Rows* rows = job.rows
    cdef Block* block = &rows.blocks[number]
    cdef const int64_t* offsets = rows.offsets + number * BLOCK_ROWS
    cdef Py_ssize_t count = min(<Py_ssize_t> BLOCK_ROWS, job.count - number * BLOCK_ROWS)
    cdef int64_t start = offsets[0], end = offsets[count]
    if not job.narrowing:
        if rows.long_columns:
            survey(block, offsets, count, <const int64_t*> rows.columns, job.is_sorted)
        else:
            survey(block, offsets, count, <const int32_t*> rows.columns, job.is_sorted)
    elif end > start:
        if rows.long_columns:
            narrow_columns(block, <const int64_t*> rows.columns, rows.narrow_columns, start, end)
        else:
            narrow_columns(block, <const int32_t*> rows.columns, rows.narrow_columns, start, end)
        if rows.single_values:
            narrow_values(block, <const float*> rows.values, rows.narrow_values, start, end)
        else:
            narrow_values(block, <const double*> rows.values, rows.narrow_values, start, end)


cdef void run_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t number
    for number in range(
        (job.bounds[part] + BLOCK_ROWS - 1) // BLOCK_ROWS,
        (job.bounds[part + 1] + BLOCK_ROWS - 1) // BLOCK_ROWS,
    ):
        treat_block(job, number)


cdef void treat_blocks(
    Rows* rows, Py_ssize_t count, bint is_sorted, bint narrowing, int threads
) noexcept nogil:
    cdef Job job
    cdef int parts = parts_for(rows.offsets[count] + count, threads)
    job.rows, job.count, job.is_sorted, job.narrowing = rows, count, is_sorted, narrowing
    split_rows(rows.offsets, count, parts, job.bounds)
    run_parts(run_part, &job, parts)


cdef void survey_blocks(Rows* rows, Py_ssize_t count, bint is_sorted, int threads) noexcept nogil:
    """Record each block's range of columns and common row length."""
    treat_blocks(rows, count, is_sorted, False, threads)


cdef void narrow_blocks(Rows* rows, Py_ssize_t count, int threads) noexcept nogil:
    """Give each block 16-bit columns, and float32 values or none, where nothing is lost."""
    treat_blocks(rows, count, False, True, threads)
