"""Finds heavy rows whatever the units of the columns.

A column is *swamped* if two fifths of its entries or more are faint: below 1e-4 of its norm. Few
others may lie just above that, as they do where weights are merely spread widely.
"""

from cython cimport floating
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from .arrays cimport address, column_t, doubles, keep, longs
from .hashing cimport GOLDEN_STEP, mixed
from .parallel cimport MAX_PARTS, parts_for, run_parts, split_rows
from .scatter cimport finish_loads

import numpy as np

# Of a column's squared norm.
cdef double FAINT = 1e-8
cdef double VERY_FAINT = 1e-14  # more than the tails of splines are
cdef double SWAMPING = 1e-4
cdef double OWN = 0.9

cdef enum:
    SAMPLE = 48  # rows
    SAMPLED_LENGTH = 32
    GAP = 7 << 20  # 128 times, in leading bits
    RUN = 1024  # entries
    POLLED = 22  # entries of a typical column, before all are read
    CLEARED = -6  # votes, as from three entries that are not faint

cdef struct Ballot:  # one cache line serves both
    int32_t limit  # the leading bits of a faint entry
    int32_t votes  # 3 for each of those, -8 for each in the gap above, and -2 for the rest

cdef struct Job:
    const int64_t* offsets
    const void* columns
    const void* values
    bint long_columns, single_values
    const double* squares
    Py_ssize_t cols
    int64_t stride
    Ballot* ballots  # of each part
    uint8_t* is_heavy  # NULL while the votes are cast
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef inline int32_t leading_bits(double value) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, 8)
    return bits >> 32


cdef inline void vote(Ballot* ballot, double value) noexcept nogil:
    cdef int32_t size = leading_bits(value) & 0x7FFFFFFF
    if size:
        ballot.votes += 11 * (size < ballot.limit) - 6 * (size - GAP < ballot.limit) - 2


cdef inline void vote_on(
    Ballot* ballots, const column_t* j, const floating* v, int64_t k, int64_t end
) noexcept nogil:
    """Columns are read in groups; scatter.pxd says why."""
    cdef Py_ssize_t[8] columns
    cdef int i
    while k + 8 <= end:
        for i in range(8):
            columns[i] = j[k + i]
        finish_loads()
        for i in range(8):
            vote(ballots + columns[i], v[k + i])
        k += 8
    for k in range(k, end):
        vote(ballots + j[k], v[k])


cdef inline bint swamps(
    const Job* job, const column_t* j, const floating* v, int64_t k, int64_t end
) noexcept nogil:
    cdef bint does = False
    cdef double square
    for k in range(k, end):
        square = <double> v[k] * v[k]
        if job.ballots[j[k]].votes > 0:
            does |= square > SWAMPING * job.squares[j[k]]
        elif 0 < square < OWN * job.squares[j[k]]:
            return False
    return does


cdef void read_part(const Job* job, int part, const column_t* j, const floating* v) noexcept nogil:
    cdef Ballot* ballots = job.ballots + part * job.cols
    cdef Py_ssize_t i, lo = job.bounds[part], hi = job.bounds[part + 1]
    cdef int64_t k = job.offsets[lo], end = job.offsets[hi]
    if job.is_heavy != NULL:
        for i in range(lo, hi):
            job.is_heavy[i] = swamps(job, j, v, job.offsets[i], job.offsets[i + 1])
        return
    for i in range(job.cols):
        ballots[i] = Ballot(leading_bits(sqrt(FAINT * job.squares[i])), 0)
    while k < end:
        vote_on(ballots, j, v, k, min(k + RUN, end))
        k += RUN * job.stride


cdef void run_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    if job.long_columns and job.single_values:
        read_part(job, part, <const int64_t*> job.columns, <const float*> job.values)
    elif job.long_columns:
        read_part(job, part, <const int64_t*> job.columns, <const double*> job.values)
    elif job.single_values:
        read_part(job, part, <const int32_t*> job.columns, <const float*> job.values)
    else:
        read_part(job, part, <const int32_t*> job.columns, <const double*> job.values)


cdef int describe(Job* job, matrix, squares) except -1:
    job.offsets, job.squares, job.cols = longs(matrix.offsets), doubles(squares), len(squares)
    job.columns, job.long_columns = address(matrix.columns), matrix.columns.itemsize == 8
    job.values, job.single_values = address(matrix.values), matrix.values.itemsize == 4
    return 0


cdef bint is_faint(const Job* job, int64_t k) noexcept:
    cdef int64_t j
    cdef double v
    j = (<int64_t*> job.columns)[k] if job.long_columns else (<int32_t*> job.columns)[k]
    v = (<float*> job.values)[k] if job.single_values else (<double*> job.values)[k]
    return 0 < v * v < VERY_FAINT * job.squares[j]


def has_many_faint_entries(matrix, squares):
    """In a sample of the rows. `squares` are the columns' squared norms."""
    cdef Job job
    cdef uint64_t draw, row, rows = matrix.shape[0]
    cdef int64_t k, start, faint = 0
    describe(&job, matrix, squares)
    for draw in range(<uint64_t> (SAMPLE if rows else 0)):
        row = mixed((draw + 1) * GOLDEN_STEP) % rows
        start = job.offsets[row]
        for k in range(start, min(job.offsets[row + 1], start + SAMPLED_LENGTH)):
            if is_faint(&job, k):
                faint += 1
                break
    return faint > 0.45 * SAMPLE


cdef bint any_column_above(Job* job, int parts, int64_t stride, int votes) noexcept nogil:
    """Takes a vote on one run of entries in `stride`, and leaves the totals in the first part."""
    cdef Py_ssize_t j
    cdef bint is_found = False
    cdef int part
    job.stride = stride
    run_parts(run_part, job, parts)
    for j in range(job.cols):
        for part in range(1, parts):
            job.ballots[j].votes += job.ballots[part * job.cols + j].votes
        is_found |= (job.ballots[j].votes > votes) & (job.squares[j] > 0)
    return is_found


def swamping_rows(matrix, squares, int threads):
    """Those that have over a hundredth of the norm of a swamped column, and share no other column.

    A row of data may swamp a column that decays quickly, or that holds only noise besides.
    """
    cdef Job job
    cdef int64_t length = matrix.nnz // (len(squares) + 1), stride = length // POLLED
    cdef int parts = max(1, min(parts_for(matrix.nnz, threads), length // 4))
    cdef bint is_suspect
    scratch = []
    describe(&job, matrix, squares)
    job.ballots, job.is_heavy = <Ballot*> keep(scratch, parts * job.cols * sizeof(Ballot)), NULL
    split_rows(job.offsets, matrix.shape[0], parts, job.bounds)
    with nogil:
        is_suspect = stride < 2 or any_column_above(&job, parts, stride, CLEARED)
        is_suspect = is_suspect and any_column_above(&job, parts, 1, 0)
    is_heavy = np.zeros(matrix.shape[0] if is_suspect else 0, np.uint8)
    if is_suspect:
        job.is_heavy = <uint8_t*> address(is_heavy)
        with nogil:
            run_parts(run_part, &job, parts)
    return np.flatnonzero(is_heavy)
