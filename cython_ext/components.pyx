"""Orders a square matrix so that it is block lower triangular, by Gabow's path-based search."""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport column_t, address, ints, longs, new_ints, new_longs

cdef int32_t DONE = 2147483647  # as a place on the stack

cdef struct Search:
    const int64_t* offsets
    int32_t size, largest
    bint descends
    int32_t* places  # of each unknown on the stack, from 1; 0 until it is met
    int32_t* stack
    int32_t* groups  # the places at which the components begin that are still open
    int32_t* path
    int64_t* next_entries  # for each unknown of the path
    int32_t* order
    int32_t* starts


cdef Py_ssize_t search(Search s, const column_t* columns) noexcept nogil:
    """The number of components; or -1 as soon as one is seen to be too large."""
    cdef int32_t root, row, place, turn, depth, top = 0, open_count = 0, listed = 0, count = 0
    cdef int64_t k
    for turn in range(s.size):
        row = root = s.size - 1 - turn if s.descends else turn
        depth = -1
        while s.places[root] != DONE:
            if not s.places[row]:
                s.stack[top], top, depth = row, top + 1, depth + 1
                s.places[row] = s.groups[open_count] = top
                s.path[depth], s.next_entries[depth] = row, s.offsets[row]
                open_count += 1
            for k in range(s.next_entries[depth], s.offsets[row + 1]):
                place = s.places[columns[k]]
                if not place:
                    s.next_entries[depth], row = k + 1, <int32_t> columns[k]
                    break
                while place < s.groups[open_count - 1]:
                    open_count -= 1
                if top - s.groups[open_count - 1] >= s.largest:
                    return -1
            else:
                if s.places[row] == s.groups[open_count - 1]:
                    open_count -= 1
                    while top >= s.groups[open_count]:
                        top -= 1
                        s.order[listed], s.places[s.stack[top]] = s.stack[top], DONE
                        listed += 1
                    count += 1
                    s.starts[count] = listed
                depth -= 1
                row = s.path[max(depth, 0)]
    return count


def strong_components(matrix, int largest, bint descends):
    """The unknowns, each component after all that its rows read, and where each component starts.
    None if one has more than `largest`. `descends` begins with the last rows."""
    cdef Py_ssize_t count, size = matrix.shape[0]
    if size >= DONE:
        return None
    places, starts, next_entries = new_ints(size, True), new_ints(size + 1), new_longs(size)
    stack, groups, path, order = [new_ints(size) for _ in range(4)]
    cdef Search s = Search(
        longs(matrix.offsets), size, largest, descends, ints(places), ints(stack), ints(groups),
        ints(path), longs(next_entries), ints(order), ints(starts),
    )
    cdef const void* columns = address(matrix.columns)
    cdef bint is_long = matrix.columns.itemsize == 8
    s.starts[0] = 0
    with nogil:
        if is_long:
            count = search(s, <const int64_t*> columns)
        else:
            count = search(s, <const int32_t*> columns)
    return None if count < 0 else (order, starts[:count + 1])
