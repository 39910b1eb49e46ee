from libc.stdint cimport int32_t, int64_t, uint8_t

from .parallel cimport MAX_PARTS

cdef struct Head:  # of a node's links to those that a forward sweep visits earlier
    int32_t first, length

cdef struct Nodes:  # each with k fields; every array of float64 but `bulk` holds k by k blocks
    int k, parts
    Py_ssize_t size, border_size
    Py_ssize_t[MAX_PARTS + 1] bounds
    uint8_t* is_border
    int32_t* border
    Head* heads
    int32_t* columns
    double* weights  # -A_ij
    double* inverses  # of the diagonal blocks
    uint8_t* is_shaped
    double* shapes  # of a correction, where that is not the identity
    # The rest lasts until the level has been coarsened.
    int64_t* offsets
    int32_t* neighbours
    int32_t* places  # of their links; complemented for those that are stored transposed
    double* excess   # the sum of each row of blocks
    double* ties     # that of its weights
    double* bulk     # the finest level's diagonal, summed over each field of a node

cdef struct Row:  # that is being listed or filled
    Py_ssize_t node, least
    int32_t first, end
    int32_t* marks

cdef struct Source:
    void* context
    void (*list_row)(const void* context, Row* row) noexcept nogil
    # Also sets the node's `bulk`, and its `excess` or, on the finest level, its diagonal block.
    void (*fill_row)(const void* context, Nodes* nodes, Row* row) noexcept nogil
    int64_t work
    bint is_finest


cdef class NodeLevel:
    cdef Nodes nodes
    cdef readonly Py_ssize_t size, work
    # Fields of nodes that are held although something ties them; and those with only faint links.
    cdef readonly Py_ssize_t unresolved, faint
    cdef readonly object total_ties
    cdef int threads
    cdef list owned, scratch

    cdef int build(self, Source source, Py_ssize_t size, int k, int threads) except -1


cdef inline void note_neighbour(Row* row, Py_ssize_t other) noexcept nogil:
    cdef int32_t mark = ~row.node
    row.end += (row.marks[other] != mark) & (other != row.node)
    row.marks[other], row.least = mark, min(row.least, other)


cdef inline bint is_earlier(const Nodes* nodes, Py_ssize_t j, Py_ssize_t i) noexcept nogil:
    return 2 * nodes.is_border[j] + (j >= i) <= 2 * nodes.is_border[i]


cdef inline double* weight_to(Nodes* nodes, Row* row, Py_ssize_t other, int k) noexcept nogil:
    """Of an earlier node. A new link starts at zero."""
    cdef int a
    if row.marks[other] < row.first:
        row.marks[other], nodes.columns[row.end] = row.end, other
        for a in range(k * k):
            nodes.weights[<int64_t> row.end * k * k + a] = 0.0
        row.end += 1
    return nodes.weights + <int64_t> row.marks[other] * k * k
