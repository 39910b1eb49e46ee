"""Makes the finest level of nodes, from the entries of a symmetric matrix."""

from libc.stdint cimport int32_t, int64_t, uint32_t

from .arrays cimport Compressed, doubles, view
from .node_level cimport NodeLevel, Nodes, Row, Source, is_earlier, note_neighbour, weight_to
from .small_blocks cimport MOST_FIELDS as LARGEST_NODE, clear_block

MOST_FIELDS = LARGEST_NODE

cdef struct Matrix:
    Compressed entries
    const double* diagonal
    uint32_t nodes
    int k
    bint is_interleaved


cdef inline (uint32_t, uint32_t) node_and_field(
    const Matrix* A, uint32_t unknown, int k, bint is_interleaved
) noexcept nogil:
    cdef uint32_t a, field = 0
    if is_interleaved:
        return unknown // <uint32_t> k, unknown % <uint32_t> k
    for a in range(1, <uint32_t> k):
        field += unknown >= a * A.nodes
    return unknown - field * A.nodes, field


cdef inline void read_rows(
    const Matrix* A, Nodes* nodes, Row* row, int k, bint is_interleaved
) noexcept nogil:
    """Without `nodes`, their neighbours are only noted."""
    cdef const int32_t* columns = A.entries.columns
    cdef const double* values = A.entries.values
    cdef double* D = NULL if nodes == NULL else nodes.inverses + row.node * k * k
    cdef Py_ssize_t unknown, i = row.node
    cdef Row own = row[0]
    cdef uint32_t j, b
    cdef int64_t place
    cdef int a
    if nodes != NULL:
        clear_block(D, k)
    for a in range(k):
        unknown = i * k + a if is_interleaved else a * <Py_ssize_t> A.nodes + i
        for place in range(A.entries.offsets[unknown], A.entries.offsets[unknown + 1]):
            j, b = node_and_field(A, columns[place], k, is_interleaved)
            if nodes == NULL:
                note_neighbour(&own, j)
            elif is_earlier(nodes, j, i):
                weight_to(nodes, &own, j, k)[a * k + b] = -values[place]
            elif j == i:
                D[a * k + b] = D[b * k + a] = values[place]
        if nodes != NULL:
            D[a * k + a] = nodes.bulk[i * k + a] = A.diagonal[unknown]
    row[0] = own


cdef inline void read_any_rows(const Matrix* A, Nodes* nodes, Row* row) noexcept nogil:
    if A.is_interleaved and A.k == 2:
        read_rows(A, nodes, row, 2, True)
    elif A.is_interleaved and A.k == 3:
        read_rows(A, nodes, row, 3, True)
    elif A.k == 2:
        read_rows(A, nodes, row, 2, False)
    elif A.k == 3:
        read_rows(A, nodes, row, 3, False)
    else:
        read_rows(A, nodes, row, A.k, A.is_interleaved)


cdef void list_row(const void* context, Row* row) noexcept nogil:
    read_any_rows(<const Matrix*> context, NULL, row)


cdef void fill_row(const void* context, Nodes* nodes, Row* row) noexcept nogil:
    read_any_rows(<const Matrix*> context, nodes, row)


def finest_level(matrix, diagonal, int fields, bint is_interleaved, int threads):
    """From both triangles of a symmetric pattern, with a positive `diagonal` for its own."""
    cdef NodeLevel level = NodeLevel.__new__(NodeLevel)
    if not 0 < fields <= LARGEST_NODE or len(diagonal) % fields:
        raise ValueError("the unknowns do not fall into that many fields")
    cdef Matrix A = Matrix(
        view(matrix), doubles(diagonal), len(diagonal) // fields, fields, is_interleaved
    )
    level.build(Source(&A, list_row, fill_row, matrix.nnz, True), A.nodes, fields, threads)
    return level
