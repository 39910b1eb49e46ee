"""Subtracts from a panel of a factor what the panels before it contribute."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from .arrays cimport fetch, prefetch
from .dense_calls cimport Source
from .panels cimport Panel, Update
from .scatter cimport subtract_at, subtract_columns_at

from .cpu import kernel_capsule

dense = <const DenseKernels*> PyCapsule_GetPointer(kernel_capsule("dense_kernels"), NULL)

cdef enum:
    TILES_FROM = 300  # products; fewer do not repay finding a tile's places
    LOOK_AHEAD = 3    # updates
    FETCHED_ROWS = 24
    FETCHED_COLUMNS = 6


cdef void subtract_narrow(
    double* target, int64_t stride, const int32_t* place, Source source, const double* b,
    int32_t count,
) noexcept nogil:
    """As `dense.subtract`, an entry at a time."""
    cdef const double* a = source.values
    cdef int64_t lda = source.stride
    cdef int32_t j, height = source.height, width = source.width
    cdef double* column
    while width > 0:
        for j in range(count):
            column = target + place[j] * stride
            if width == 1:
                subtract_at(column, place + j, height - j, b[j], a + j)
            elif width == 2:
                subtract_columns_at(column, place + j, height - j, b + j, lda, a + j, lda, 2)
            elif width == 3:
                subtract_columns_at(column, place + j, height - j, b + j, lda, a + j, lda, 3)
            else:
                subtract_columns_at(column, place + j, height - j, b + j, lda, a + j, lda, 4)
        a += 4 * lda
        b += 4 * lda
        width -= 4


cdef inline Source source_of(const Layout* L, const double* values, Update update) noexcept nogil:
    cdef const Panel* panel = &L.panels[update.source]
    return Source(
        values + panel.values + update.start, panel.height, panel.height - update.start, panel.width
    )


cdef inline void fetch_source(const Layout* L, const double* values, Update update) noexcept nogil:
    cdef Source source = source_of(L, values, update)
    cdef int j, rows = min(source.height, <int> FETCHED_ROWS)
    fetch(L.rows + L.panels[update.source].rows + update.start, rows * sizeof(int32_t))
    for j in range(min(source.width, <int> FETCHED_COLUMNS)):
        fetch(source.values + j * source.stride, (rows + 7) * sizeof(double))


cdef void subtract_updates(
    const Target* target, const Layout* L, const double* values, const double* partners,
    int64_t first, int64_t end,
) noexcept nogil:
    cdef int32_t* place = target.place
    cdef const int32_t* rows
    cdef Update update
    cdef Source source
    cdef const double* partner
    cdef int64_t u
    cdef int i
    for u in range(first, end):
        if u + 2 * LOOK_AHEAD < end:
            prefetch(&L.panels[L.updates[u + 2 * LOOK_AHEAD].source])
            fetch_source(L, values, L.updates[u + LOOK_AHEAD])
        update = L.updates[u]
        source = source_of(L, values, update)
        partner = partners + (source.values - values)
        rows = L.rows + L.panels[update.source].rows + update.start
        for i in range(source.height):
            place[i] = target.places[rows[i]]
        if (
            <int64_t> source.height * update.count * source.width < TILES_FROM
            or (update.count == 1 and source.width <= 4)
        ):
            subtract_narrow(target.block, target.height, place, source, partner, update.count)
        else:
            dense.subtract(
                target.block, target.height, place, &source, partner, update.count, target.scratch
            )
