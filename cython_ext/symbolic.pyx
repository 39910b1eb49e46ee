"""The shape of a Cholesky factor, in time nearly linear in the matrix.

The elimination tree is Liu's (1986); the column counts are Gilbert, Ng and Peyton's (1994).

A minimum-degree ordering has found most of both already. Its tree may hang a column under any later
one whose pattern holds its own, which serves a factorization equally well.
"""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, ints, new_ints, view
from .twins cimport are_twins, end_of_twins

cdef enum:
    NONE = -1


cdef void find_tree(
    Compressed A, const int32_t* old, const int32_t* new, int32_t* parent, int32_t* shortcut,
    int32_t linked,
) noexcept nogil:
    """The first `linked` columns have their parents, where those are among them."""
    cdef int32_t i, j, above
    cdef int64_t k
    for i in range(linked - 1, -1, -1):  # straight to the root
        above = parent[i]
        shortcut[i] = above if above == NONE or shortcut[above] == NONE else shortcut[above]
    for i in range(linked, A.rows):
        parent[i] = shortcut[i] = NONE
        if i > linked and are_twins(&A, old[i], old[i - 1]):
            parent[i - 1] = shortcut[i - 1] = i
            continue
        for k in range(A.offsets[old[i]], A.offsets[old[i] + 1]):
            j = new[A.columns[k]]
            while j < i:
                above, shortcut[j] = shortcut[j], i
                if above == NONE:
                    parent[j] = i
                    break
                j = above


cdef void find_postorder(
    int32_t n, const int32_t* parent, int32_t* size, int32_t* end, int32_t* place
) noexcept nogil:
    """Each node takes the last place of a run as long as its subtree."""
    cdef int32_t i, roots_end = n
    cdef int32_t* free_end
    for i in range(n):
        size[i] = 1
    for i in range(n):
        if parent[i] != NONE:
            size[parent[i]] += size[i]
    for i in range(n - 1, -1, -1):
        free_end = &roots_end if parent[i] == NONE else &end[parent[i]]
        place[i] = end[i] = free_end[0] - 1
        free_end[0] -= size[i]


cdef void count_columns(
    Compressed A, const int32_t* old, const int32_t* new, const int32_t* parent,
    const int32_t* size, int32_t* counts, int32_t* last_seen, int32_t* last_leaf, int32_t* root,
) noexcept nogil:
    """Row i of the factor is a subtree: add 1 at its leaves, and -1 where their paths meet."""
    cdef int32_t i, j, first, meet, above, n = A.rows
    cdef int64_t k
    for j in range(n):
        counts[j], last_seen[j], last_leaf[j], root[j] = size[j] == 1, NONE, NONE, j
    for j in range(n):
        first = j - size[j] + 1
        for k in range(A.offsets[old[j]], A.offsets[old[j] + 1]):
            i = new[A.columns[k]]
            if i <= j:
                continue
            if last_seen[i] < first:
                counts[j] += 1
                meet, last_leaf[i] = last_leaf[i], j
                if meet != NONE:
                    while root[meet] != meet:
                        above = root[root[meet]]
                        root[meet] = above
                        meet = above
                    counts[meet] -= 1
            last_seen[i] = j
        if parent[j] != NONE:
            counts[parent[j]] -= 1
            root[j] = parent[j]
    for j in range(n):
        if parent[j] != NONE:
            counts[parent[j]] += counts[j]


cdef void count_last_rows(
    Compressed A, const int32_t* old, const int32_t* new, const int32_t* parent,
    int32_t* counts, int32_t* seen, int32_t counted,
) noexcept nogil:
    """Add the rows from `counted` on to the counts, by walking their subtrees."""
    cdef int32_t j, end, i = counted
    cdef int64_t k
    for j in range(A.rows):
        seen[j] = NONE
    while i < A.rows:
        end = end_of_twins(&A, old, i, A.rows)
        for k in range(A.offsets[old[i]], A.offsets[old[i] + 1]):
            j = new[A.columns[k]]
            while j < i and seen[j] != i:
                seen[j], counts[j], j = i, counts[j] + end - i, parent[j]
        for j in range(i, end):
            counts[j] = end - j
        i = end


def analyse(symmetric, order, found=None):
    """`order` postordered, its tree, the entries of each column, their sum, and the flops.

    `found` is the `shape` of the ordering that gave it.
    """
    cdef Compressed A = view(symmetric)
    cdef int32_t i, linked = 0, counted = 0, n = A.rows
    work = new_ints(5 * A.rows)
    out = new_ints(n), new_ints(n), new_ints(n)
    cdef double entries = 0, flops = 0
    cdef int32_t* new = ints(work)
    cdef int32_t* first_parent = new + n
    cdef int32_t* first_size = first_parent + n
    cdef int32_t* size = first_size + n
    cdef int32_t* place = size + n
    cdef int32_t* first_counts = NULL
    cdef const int32_t* given = ints(order)
    cdef int32_t* old = ints(out[0])
    cdef int32_t* parent = ints(out[1])
    cdef int32_t* counts = ints(out[2])
    if found is not None:
        first_parent, linked, first_counts, counted = (
            ints(found[0]), found[1], ints(found[2]), found[3]
        )
    with nogil:
        for i in range(n):
            new[given[i]] = i
        find_tree(A, given, new, first_parent, size, linked)
        if first_counts != NULL and counted < n:
            count_last_rows(A, given, new, first_parent, first_counts, size, counted)
        find_postorder(n, first_parent, first_size, size, place)
        for i in range(n):
            old[place[i]] = given[i]
            parent[place[i]] = NONE if first_parent[i] == NONE else place[first_parent[i]]
        if first_counts != NULL:
            for i in range(n):
                counts[place[i]] = first_counts[i]
        else:
            for i in range(n):
                new[given[i]], size[place[i]] = place[i], first_size[i]
            count_columns(A, old, new, parent, size, counts, first_parent, first_size, place)
        for i in range(n):
            entries, flops = entries + counts[i], flops + <double> counts[i] * counts[i]
    return *out, entries, flops
