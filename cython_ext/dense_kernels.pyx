"""The dense arithmetic of a factor's panels, a tile of registers at a time.

Unlike the BLAS, a tile is subtracted straight from its scattered places. Each entry is one sum in
the order of its terms, so the width of the registers changes no bit.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport sqrt
from libc.stdint cimport int32_t

from . cimport unrolling  # no-cython-lint
from .arrays cimport prefetch
from .dense_calls cimport TALLEST_STRIP, WIDEST_PANEL, DenseKernels, Source
from .lanes cimport (
    LANES, REGISTERS, Lanes, Window, load, minus, multiple, open_window, plus_multiple, store,
    store_first, subtract_through, zeros,
)
from .pivots cimport eliminate_pair

cdef enum:
    TALLEST = 3  # registers in a column of a tile
    WIDEST = 8   # columns of a tile, where there are registers enough
    LINE = 8     # numbers in a cache line

cdef struct Operand:  # a few rows of some columns
    const double* values
    Py_ssize_t step

cdef struct Landing:  # where the rows of a strip lie in the target's columns
    int rows
    int[TALLEST] windows  # of each register; 0 if its rows are consecutive
    Py_ssize_t[TALLEST_STRIP] places
    Window[TALLEST_STRIP] through


cdef inline int tile_width() noexcept nogil:
    return REGISTERS // 4


cdef inline double* on_a_line(double* p) noexcept nogil:
    return <double*> ((<size_t> p + 63) // 64 * 64)


cdef inline void multiply(
    Lanes* sums, Operand a, Operand b, int terms, int tall, int wide
) noexcept nogil:
    """sums = a b'. Here and below, `tall` and `wide` are literals."""
    cdef Lanes[TALLEST] column
    cdef int i, j, _
    for j in range(wide):
        for i in range(tall):
            sums[j * tall + i] = zeros()
    for _ in range(terms):
        for i in range(tall):
            column[i] = load(a.values + i * LANES)
        for j in range(wide):
            for i in range(tall):
                sums[j * tall + i] = plus_multiple(sums[j * tall + i], column[i], b.values[j])
        a.values += a.step
        b.values += b.step


cdef inline void find_landing(Landing* to, const int32_t* place, int rows, int tall) noexcept nogil:
    cdef int i, lane, end, count
    to.rows = rows
    for i in range(tall):
        lane, end, count = 0, min(rows - i * LANES, <int> LANES), 0
        to.places[i * LANES] = place[0]
        if end < LANES or place[LANES - 1] - place[0] != LANES - 1:
            while lane < end:
                to.places[i * LANES + count] = place[lane]
                if LANES == 8:
                    lane = open_window(&to.through[i * LANES + count], place, lane, end)
                else:
                    lane += 1
                count += 1
        to.windows[i], place = count, place + LANES


cdef inline void land(
    double** columns, int count, const Landing* to, const Lanes* sums, int tall, int wide
) noexcept nogil:
    """Subtract the first `count` columns of a tile."""
    cdef double[WIDEST * LINE] spilled
    cdef Window window
    cdef Py_ssize_t place
    cdef int i, j, k
    for i in range(tall):
        if not to.windows[i]:
            place = to.places[i * LANES]
            for j in range(wide):
                if j < count:
                    store(columns[j] + place, minus(load(columns[j] + place), sums[j * tall + i]))
        elif LANES == 8:
            for k in range(i * LANES, i * LANES + to.windows[i]):
                place, window = to.places[k], to.through[k]
                for j in range(wide):
                    if j < count:
                        subtract_through(&window, columns[j] + place, sums[j * tall + i])
        else:
            for j in range(wide):
                store(&spilled[j * LANES], sums[j * tall + i])
            for k in range(to.windows[i]):
                place = to.places[i * LANES + k]
                for j in range(wide):
                    if j < count:
                        columns[j][place] -= spilled[j * LANES + k]


cdef inline void subtract_tile(
    double* target, Py_ssize_t stride, const int32_t* place, int count, const Landing* to,
    Operand a, Operand b, int terms, int tall, int wide,
) noexcept nogil:
    cdef Lanes[TALLEST * WIDEST] sums
    cdef double* columns[WIDEST]
    cdef int i, j
    for j in range(wide):
        columns[j] = target + place[min(j, count - 1)] * stride
        for i in range(tall):
            prefetch(columns[j] + to.places[i * LANES])
    multiply(sums, a, b, terms, tall, wide)
    land(columns, count, to, sums, tall, wide)


cdef struct Update:
    double* target
    Py_ssize_t stride
    const int32_t* place
    Source a
    const double* partner
    int count
    double* strip  # room for a copy of one strip of a, or NULL
    double* head   # the partner's first `count` rows, tile after tile, or NULL


cdef inline void subtract_strip(const Update* u, int top, int tall) noexcept nogil:
    cdef int rows = min(u.a.height - top, tall * LANES), end = min(u.count, top + rows)
    cdef int i, k, left = 0, terms = u.a.width
    cdef Operand b, a = Operand(u.a.values + top, u.a.stride)
    cdef int32_t[TALLEST_STRIP] consecutive
    cdef const int32_t* place = &consecutive[0]
    cdef Landing to
    if u.place == NULL:
        for i in range(TALLEST_STRIP):
            consecutive[i] = i
    find_landing(&to, u.place + top if u.place else place, rows, tall)
    if u.strip != NULL:
        for k in range(terms):
            for i in range(tall):
                store(u.strip + (k * tall + i) * LANES, load(a.values + i * LANES))
            for i in range(1, (tall * LANES + LINE - 1) // LINE + 1):
                prefetch(a.values + tall * LANES + i * LINE - 1)
            a.values += a.step
        a = Operand(u.strip, tall * LANES)
    cdef double* target = u.target
    while left < end:
        b = Operand(u.partner + left, u.a.stride)
        if u.head != NULL:
            b = Operand(u.head + left * terms, tile_width())
        if u.place == NULL:
            target = u.target + left * u.stride + top
        else:
            place = u.place + left
        if tile_width() == 8 and end - left > 6:
            subtract_tile(target, u.stride, place, end - left, &to, a, b, terms, tall, 8)
        elif tile_width() == 8 and end - left > 4:
            subtract_tile(target, u.stride, place, end - left, &to, a, b, terms, tall, 6)
        else:
            subtract_tile(target, u.stride, place, end - left, &to, a, b, terms, tall, 4)
        left += tile_width()


cdef inline void copy_head(
    double* copy, const Source* a, const double* partner, int count
) noexcept nogil:
    cdef const double* tile = partner
    cdef int j, k
    while tile < partner + count:
        for k in range(a.width):
            for j in range(tile_width() // LANES):
                store(copy + j * LANES, load(tile + k * a.stride + j * LANES))
            copy += tile_width()
        tile += tile_width()


cdef void subtract(
    double* target, Py_ssize_t stride, const int32_t* place, const Source* a, const double* partner,
    int count, double* scratch,
) noexcept nogil:
    cdef Update u = Update(target, stride, place, a[0], partner, count, NULL, NULL)
    cdef int top = 0
    if count > 2 * tile_width() and a.width > 8:  # copies repay themselves only if used often
        u.strip = on_a_line(scratch)
        if a.height > 4 * TALLEST_STRIP:
            u.head = u.strip + TALLEST_STRIP * a.width
            copy_head(u.head, a, partner, count)
    while a.height - top > 2 * LANES:
        subtract_strip(&u, top, 3)
        top += 3 * LANES
    if a.height - top > LANES:
        subtract_strip(&u, top, 2)
    elif a.height > top:
        subtract_strip(&u, top, 1)


cdef struct Division:  # of some rows by the columns first:end of the factor above them
    double* block
    const double* partner
    Py_ssize_t stride
    int first, end
    const double* reciprocals  # of the factor's diagonal
    double* strip              # room for a copy of one strip


cdef inline void divide_strip(const Division* d, int top, int rows, int tall) noexcept nogil:
    cdef Lanes[TALLEST * WIDEST] sums
    cdef Lanes[TALLEST] found
    cdef Operand a = Operand(d.block + top, d.stride)
    cdef const double* factor
    cdef double* column
    cdef int i, j, k, left = d.first, wide = tile_width()
    if d.strip != NULL:
        a = Operand(d.strip, tall * LANES)
    while left < d.end:
        multiply(sums, a, Operand(d.partner + left, d.stride), left, tall, wide)
        for j in range(wide):
            if left + j < d.end:
                factor = d.partner + (left + j) * d.stride + left
                column = d.block + (left + j) * d.stride + top
                prefetch(column + tall * LANES + LINE)
                for i in range(tall):
                    found[i] = minus(load(column + i * LANES), sums[j * tall + i])
                    found[i] = multiple(found[i], d.reciprocals[left + j])
                    for k in range(j + 1, wide):
                        sums[k * tall + i] = plus_multiple(sums[k * tall + i], found[i], factor[k])
                for i in range(tall):
                    if d.strip != NULL:
                        store(d.strip + ((left + j) * tall + i) * LANES, found[i])
                    if i + 1 < tall or rows == tall * LANES:
                        store(column + i * LANES, found[i])
                    else:
                        store_first(column + i * LANES, found[i], rows - i * LANES)
        left += wide


cdef void divide_rows(const Division* d, int top, int end) noexcept nogil:
    while end - top > 2 * LANES:
        divide_strip(d, top, min(end - top, 3 * LANES), 3)
        top += 3 * LANES
    if end - top > LANES:
        divide_strip(d, top, end - top, 2)
    elif end > top:
        divide_strip(d, top, end - top, 1)


cdef void divide(
    double* block, const double* partner, Py_ssize_t stride, int width, int lo, int hi,
    double* scratch,
) noexcept nogil:
    cdef double[WIDEST_PANEL] reciprocals
    cdef int j
    for j in range(width):
        reciprocals[j] = 1 / partner[j * (stride + 1)]
    cdef Division d = Division(
        block, partner, stride, 0, width, &reciprocals[0], on_a_line(scratch)
    )
    divide_rows(&d, lo, hi)


cdef bint factor_corner(
    double* corner, Py_ssize_t stride, int width, double* reciprocals
) noexcept nogil:
    cdef double* column
    cdef int i, j, k
    for j in range(width):
        column = corner + j * stride
        if not column[j] > 0:
            return False
        column[j] = sqrt(column[j])
        reciprocals[j] = 1 / column[j]
        for i in range(j + 1, width):
            column[i] *= reciprocals[j]
        for k in range(j + 1, width):
            for i in range(k, width):
                corner[k * stride + i] -= column[i] * column[k]
    return True


cdef inline double* updated_corner(const Division* d, double* scratch) noexcept nogil:
    """That of the columns first:end, less what the columns before them contribute."""
    cdef double* corner = d.block + d.first * (d.stride + 1)
    cdef Source before = Source(d.block + d.first, d.stride, d.end - d.first, d.first)
    if d.first:
        subtract(corner, d.stride, NULL, &before, d.partner + d.first, before.height, scratch)
    return corner


cdef bint factor(double* block, Py_ssize_t stride, int width, double* scratch) noexcept nogil:
    cdef double[WIDEST_PANEL] reciprocals
    cdef Division d = Division(block, block, stride, 0, 0, &reciprocals[0], NULL)
    cdef double* corner
    while d.end < width:
        d.first, d.end = d.end, min(d.end + WIDEST, width)
        corner = updated_corner(&d, scratch)
        if not factor_corner(corner, stride, d.end - d.first, &reciprocals[d.first]):
            return False
        divide_rows(&d, d.end, width)
    return True


cdef void factor_pair(
    double* lower, double* upper, Py_ssize_t stride, int width, double stand_in, double* scratch
) noexcept nogil:
    cdef double[WIDEST_PANEL] reciprocals, ones
    cdef Division of_lower = Division(lower, upper, stride, 0, 0, &reciprocals[0], NULL)
    cdef Division of_upper = Division(upper, lower, stride, 0, 0, &ones[0], NULL)
    cdef int j, first, end = 0
    while end < width:
        first, end = end, min(end + WIDEST, width)
        of_lower.first, of_lower.end, of_upper.first, of_upper.end = first, end, first, end
        eliminate_pair(
            updated_corner(&of_lower, scratch), updated_corner(&of_upper, scratch), stride,
            end - first, end - first, stand_in,
        )
        for j in range(first, end):
            reciprocals[j], ones[j] = 1 / upper[j * (stride + 1)], 1.0
        divide_rows(&of_lower, end, width)
        divide_rows(&of_upper, end, width)


cdef DenseKernels kernels = DenseKernels(subtract, factor, factor_pair, divide)
entry = PyCapsule_New(<void*> &kernels, NULL, NULL)
