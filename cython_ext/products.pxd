from libc.stdint cimport int32_t, int64_t

from .column_shares cimport Shares
from .kernel_calls cimport Block, CsrCall, Sums
from .tiles cimport Shelves
from .vectors cimport Space

cdef struct Part:
    Py_ssize_t first_column, end_column  # the columns that its rows touch
    Py_ssize_t buffer_start
    Py_ssize_t cleared  # how far z has been cleared, where parts own columns
    Sums sums

cdef struct Job:
    const int64_t* offsets
    const Block* blocks
    const Py_ssize_t* bounds
    const Py_ssize_t* cuts  # into LEGS times as many pieces of equal work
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
    bint is_far           # whether rows over many columns go to `far_kernels`

cdef Sums multiply(Job* job) noexcept nogil
