"""Subtracts from a panel of a Cholesky factor what the panels before it contribute.

Most of those are a few columns wide. Plain loops that scatter them in place beat a BLAS call
several times over; wide ones go to the BLAS. Narrow ones that meet much of the target are padded to
its height and stacked, so that one product serves many.
"""

from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from .panels cimport Panel, Update
from .scatter cimport subtract_at, subtract_columns_at

cdef enum:
    WIDEST_STACK = 96

# In the time of one multiply-add of the BLAS: scattering an entry, and any product's pass over it.
cdef double SCATTER_COST = 25
cdef double PASS_COST = 12
cdef int STACK_FROM = 1000  # entries of the target


cdef void subtract_narrow(
    double* target, int64_t stride, const int32_t* place, const double* a, int64_t lda,
    int32_t height, int32_t count, int32_t width,
) noexcept nogil:
    """target[place, place[:count]] -= a a[:count]', on and below the diagonal."""
    cdef int32_t j
    cdef double* column
    while width > 0:
        for j in range(count):
            column = target + place[j] * stride
            if width == 1:
                subtract_at(column, place + j, height - j, a[j], a + j)
            elif width == 2:
                subtract_columns_at(column, place + j, height - j, a + j, lda, a + j, lda, 2)
            elif width == 3:
                subtract_columns_at(column, place + j, height - j, a + j, lda, a + j, lda, 3)
            else:
                subtract_columns_at(column, place + j, height - j, a + j, lda, a + j, lda, 4)
        a += 4 * lda
        width -= 4


cdef void subtract_dense(
    double* target, int stride, double* a, int lda, int height, int count, int width
) noexcept nogil:
    """The same without gaps."""
    cdef double one = 1, minus_one = -1
    cdef int rows = height - count
    dsyrk("L", "N", &count, &width, &minus_one, a, &lda, &one, target, &stride)
    if rows:
        dgemm(
            "N", "T", &rows, &count, &width, &minus_one, a + count, &lda, a, &lda,
            &one, target + count, &stride,
        )


cdef void subtract_wide(
    double* target, int stride, const int32_t* place, double* a, int lda,
    int height, int count, int width, double* product,
) noexcept nogil:
    """The same through the BLAS."""
    cdef double one = 1, zero = 0
    cdef int i, j, rows, top = 0
    cdef double* column
    cdef const double* found
    if place[height - 1] - place[0] == height - 1:
        column = target + place[0] * (<int64_t> stride + 1)
        subtract_dense(column, stride, a, lda, height, count, width)
        return
    while top < height:
        rows = min(<int> ROW_BLOCK, height - top)
        dgemm("N", "T", &rows, &count, &width, &one, a + top, &lda, a, &lda, &zero, product, &rows)
        for j in range(count):
            column, found = target + <int64_t> place[j] * stride, product + j * rows - top
            i = max(j, top)
            subtract_at(column, place + i, top + rows - i, 1.0, found + i)
        top += rows


cdef inline double saved_by_stacking(
    const Target* target, const Panel* source, Update update
) noexcept nogil:
    """Stacked, each column is cleared, scattered once and multiplied at full size."""
    cdef double height = source.height - update.start
    cdef double entries = update.count * (height - 0.5 * update.count)
    cdef double padded = target.width * (target.height - 0.5 * target.width)
    return entries * (SCATTER_COST + source.width) - source.width * (
        padded + SCATTER_COST * height + 8 * target.height
    )


cdef int stack_width(
    const Target* target, const Layout* L, int64_t first, int64_t end
) noexcept nogil:
    """The columns to stack for one product; 0 if that does not pay."""
    cdef double saved = 0, size = <double> target.height * target.width
    cdef int64_t u
    cdef int width = min(<int> WIDEST_STACK, HALF_SCRATCH // target.height)
    if size < STACK_FROM or width < 16:
        return 0
    for u in range(first, end):
        saved += max(saved_by_stacking(target, &L.panels[L.updates[u].source], L.updates[u]), 0)
    return width if saved > PASS_COST * size else 0


cdef void subtract_updates(
    const Target* target, const Layout* L, double* values, int64_t first, int64_t end
) noexcept nogil:
    cdef int32_t* place = target.place
    cdef const Panel* source
    cdef const int32_t* rows
    cdef double* a
    cdef double* column
    cdef double* block = target.block
    cdef double* stack = target.scratch + HALF_SCRATCH
    cdef Update update
    cdef int64_t u
    cdef int i, j, height, stride = target.height
    cdef int stacked = 0, room = stack_width(target, L, first, end)
    for u in range(first, end):
        update = L.updates[u]
        source = &L.panels[update.source]
        rows, height = L.rows + source.rows + update.start, source.height - update.start
        a = values + source.values + update.start
        for i in range(height):
            place[i] = target.places[rows[i]]
        if 2 * source.width <= room and saved_by_stacking(target, source, update) > 0:
            for j in range(source.width):
                column = stack + stacked * stride
                memset(column, 0, stride * sizeof(double))
                subtract_at(column, place, height, 1.0, a + <int64_t> j * source.height)
                stacked += 1
                if stacked == room:
                    subtract_dense(block, stride, stack, stride, stride, target.width, stacked)
                    stacked = 0
        elif source.width <= 4 or <int64_t> height * update.count * source.width < 1500:
            subtract_narrow(
                block, stride, place, a, source.height, height, update.count, source.width
            )
        else:
            subtract_wide(
                block, stride, place, a, source.height, height, update.count, source.width,
                target.scratch,
            )
    if stacked:
        subtract_dense(block, stride, stack, stride, stride, target.width, stacked)
