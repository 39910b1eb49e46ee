"""Selected inversion (Takahashi et al., 1973): the entries of Z = (L L')^-1 on the pattern of L.

For a panel with diagonal block L1 above L2, and Z22 the entries of Z among its lower rows:

    Y = L2 L1^-1,    Z2 = -Z22 Y,    Z1 = (L1 L1')^-1 - Y'Z2.

Panels go from the root down, each overwriting its part of L, with the subtrees side by side.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm
from scipy.linalg.cython_lapack cimport dpotri

from .arrays cimport doubles, ints
from .dense_calls cimport WIDEST_PANEL
from .panels cimport Layout, Panel, Panels
from .subtrees cimport run_lots

import numpy as np

cdef enum:
    BLAS_FROM = 2000  # products

cdef struct Job:
    Layout L
    double* values
    const int32_t* panel_of
    int32_t* places   # for each part: where the rows of one panel lie in another
    double* scratch   # for each part: Y, then some columns of Z22
    int64_t room      # for each of these


cdef inline int32_t find(const int32_t* rows, int32_t at, int32_t end, int32_t row) noexcept nogil:
    """The place of `row` in rows[at:end], which is sorted; most often it is the first."""
    cdef int32_t middle
    if rows[at] == row:
        return at
    end = min(end, at + (row - rows[at]) + 1)
    while end - at > 1:
        middle = (at + end) // 2
        at, end = (middle, end) if rows[middle] <= row else (at, middle)
    return at


cdef void subtract_columns(
    double* Z2, int height, double* Y, int below, int width, double* B, int tall, int count
) noexcept nogil:
    """Z2 -= S Y, where S is symmetric and zero but for its first columns, B, and their mirror."""
    cdef double one = 1, minus_one = -1, total, weight
    cdef int i, j, k, rest = tall - count
    cdef double* z
    cdef const double* y
    cdef const double* column
    if <int64_t> tall * count * width >= BLAS_FROM and width > 2:
        dgemm("N", "N", &tall, &width, &count, &minus_one, B, &tall, Y, &below, &one, Z2, &height)
        if rest:
            dgemm(
                "T", "N", &count, &width, &rest, &minus_one, B + count, &tall, Y + count, &below,
                &one, Z2, &height,
            )
        return
    for k in range(width):
        z, y = Z2 + <int64_t> k * height, Y + <int64_t> k * below
        for j in range(count):
            column, weight, total = B + <int64_t> j * tall, y[j], 0
            for i in range(tall):
                z[i] -= weight * column[i]
            for i in range(count, tall):
                total += column[i] * y[i]
            z[j] -= total


cdef void invert_panel(Job* job, int part, const Panel* panel) noexcept nogil:
    cdef int i, j, info, count, tall, start = 0, width = panel.width, height = panel.height
    cdef int below = height - width
    cdef const int32_t* rows = job.L.rows + panel.rows + width
    cdef int32_t* place = job.places + part * <int64_t> job.L.tallest
    cdef double* block = job.values + panel.values
    cdef double* Y = job.scratch + 2 * part * job.room
    cdef double* B = Y + job.room
    cdef const double* column
    cdef const Panel* target
    cdef double one = 1, minus_one = -1
    for j in range(width):
        memcpy(Y + <int64_t> j * below, block + <int64_t> j * height + width, below * 8)
        memset(block + <int64_t> j * height + width, 0, below * 8)
    if width == 1:
        for i in range(below):
            Y[i] /= block[0]
        block[0] = 1 / (block[0] * block[0])
    else:
        if below:
            dtrsm("R", "L", "N", "N", &below, &width, &one, block, &height, Y, &below)
        dpotri("L", &width, block, &height, &info)

    while start < below:  # through the panels that own the lower rows
        target, tall, count = &job.L.panels[job.panel_of[rows[start]]], below - start, 0
        while count < tall and rows[start + count] < target.first + target.width:
            place[count] = rows[start + count] - target.first
            count += 1
        for i in range(count, tall):
            place[i] = find(
                job.L.rows + target.rows, max(place[i - 1] + 1, target.width), target.height,
                rows[start + i],
            )
        for j in range(count):
            column = job.values + target.values + <int64_t> place[j] * target.height
            for i in range(tall):
                B[<int64_t> j * tall + i] = column[place[i]]
        subtract_columns(block + width + start, height, Y + start, below, width, B, tall, count)
        start += count

    if width == 1:
        for i in range(below):
            block[0] -= Y[i] * block[1 + i]
    elif below:
        dgemm(
            "T", "N", &width, &width, &below, &minus_one, Y, &below, block + width, &height,
            &one, block, &height,
        )
    for j in range(1, width):
        for i in range(j):
            block[<int64_t> j * height + i] = block[<int64_t> i * height + j]


cdef void invert_lot(void* context, int part, int32_t first, int32_t end) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int32_t s
    for s in range(end - 1, first - 1, -1):
        if job.L.panels[s].owner < job.L.parts:
            invert_panel(job, part, &job.L.panels[s])


def invert(Panels panels not None, values, bint top):
    """Replace the factor by Z: first near the root, then below it with the BLAS on one thread."""
    cdef Job job
    cdef int32_t s, j, widest = 1
    cdef int parts = 1 if top else panels.layout.parts
    job.L, job.values = panels.layout, doubles(values)
    panel_of = np.empty(job.L.size, np.int32)
    cdef int32_t* owner = ints(panel_of)
    for s in range(job.L.count):
        widest = max(widest, job.L.panels[s].width)
        for j in range(job.L.panels[s].first, job.L.panels[s + 1].first):
            owner[j] = s
    # All parts' scratch is aligned alike, as the order of the BLAS's sums may depend on that.
    job.room = (<int64_t> job.L.tallest * min(widest, <int32_t> WIDEST_PANEL) + 7) // 8 * 8
    places, scratch = np.empty((parts, job.L.tallest), np.int32), np.empty((2 * parts, job.room))
    job.panel_of, job.places, job.scratch = owner, ints(places), doubles(scratch)
    if not top:
        with nogil:
            run_lots(&job.L, invert_lot, &job)
        return
    for s in range(job.L.count - 1, -1, -1):
        if job.L.panels[s].owner == job.L.parts:
            with nogil:
                invert_panel(&job, 0, &job.L.panels[s])
            PyErr_CheckSignals()


def diagonal(Panels panels not None, values):
    """Of the factor or of Z, in the matrix's own numbering."""
    cdef Layout L = panels.layout
    cdef const double* stored = doubles(values)
    cdef const Panel* panel
    cdef int32_t s, j
    out = np.empty(L.size)
    cdef double* entries = doubles(out)
    for s in range(L.count):
        panel = &L.panels[s]
        for j in range(panel.width):
            entries[L.old[panel.first + j]] = stored[panel.values + <int64_t> j * panel.height + j]
    return out
