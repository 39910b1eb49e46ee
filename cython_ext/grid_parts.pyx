"""Passes over a symmetric matrix's upper triangle that cut the grids out of it."""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, longs, new_doubles, new_ints, new_longs, view


def far_ends(matrix, int64_t reach):
    """The last row and the first column of the entries that lie further from the diagonal; or -1
    and the size."""
    cdef Compressed A = view(matrix)
    cdef int64_t i, k, column, last = -1, first = A.rows
    with nogil:
        for i in range(A.rows):
            for k in range(A.offsets[i], A.offsets[i + 1]):
                column = A.columns[k]
                if column - i > reach:
                    last, first = i, min(first, column)
    return last, first


def principal_block(matrix, slice unknowns):
    """The offsets, columns and values of the upper triangle among these, which must ascend."""
    cdef Compressed A = view(matrix), block
    cdef int32_t start, stop, step, size, column
    cdef int64_t i, k, row, room = 0, place = 0
    start, stop, step = unknowns.indices(A.rows)
    size = len(range(start, stop, step))
    for i in range(size):
        room += A.offsets[start + i * step + 1] - A.offsets[start + i * step]
    offsets, columns, values = new_longs(size + 1, True), new_ints(room), new_doubles(room)
    block.offsets, block.columns, block.values = longs(offsets), ints(columns), doubles(values)
    with nogil:
        for i in range(size):
            row = start + i * step
            for k in range(A.offsets[row], A.offsets[row + 1]):
                column = A.columns[k] - start
                if row <= A.columns[k] < stop and (step == 1 or column % step == 0):
                    block.columns[place] = column if step == 1 else column // step
                    block.values[place] = A.values[k]
                    place += 1
            block.offsets[i + 1] = place
    return offsets, columns[:place], values[:place]
