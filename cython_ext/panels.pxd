from libc.stdint cimport int32_t, int64_t

# Consecutive columns of the factor, stored as one dense block by columns.
cdef struct Panel:
    int64_t rows, values, updates  # where its row numbers, its block and its updates start
    int32_t first, width, height   # its own columns are its first rows
    int32_t owner                  # the part that solves its subtree, or `parts` near the root

# The rows start:start + count of an earlier panel lie among a panel's columns.
cdef struct Update:
    int32_t source, start, count

cdef struct Lot:  # whole subtrees, among the panels first:end
    int32_t first, end
    double work

cdef struct Layout:
    Panel* panels  # one more than `count`, to end the last
    int32_t* rows
    Update* updates
    int32_t* old
    int32_t* new
    Lot* lots  # the largest first
    int32_t size, count, tallest
    int parts, lot_count


cdef class Panels:
    cdef Layout layout
    cdef list owned
    cdef readonly int64_t stored
    cdef readonly int threads


cdef inline double update_work(const Panel* source, Update update) noexcept nogil:
    """About the nanoseconds that an update takes."""
    cdef double entries = update.count * (source.height - update.start - 0.5 * update.count)
    return 30 + entries * (0.8 + 0.06 * source.width) + (source.height - update.start)
