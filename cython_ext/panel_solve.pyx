"""Solves with a factor stored in panels, with the subtrees side by side.

Near the root, threads share the product with each large panel.
"""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemv, dtrsv

from .arrays cimport doubles, new_doubles
from .panels cimport Layout, Panel, Panels
from .parallel cimport MARGIN, Task, even_bound, parts_for, run_parts
from .scatter cimport subtract_at, subtract_columns_at
from .vectors cimport Space, checked

cdef enum:
    BLAS_FROM = 600  # entries of a panel

cdef struct Job:
    Layout L
    double* values
    double* x
    double* scratch  # for each part: what it has subtracted from x, then one panel's rows


cdef struct Product:  # with the part of a panel below its diagonal block
    const Panel* panel
    double* block
    double* own    # one entry for each column
    double* dense  # and for each row
    int parts


cdef void multiply_share(void* context, int part) noexcept nogil:
    """dense = block own."""
    cdef Product* p = <Product*> context
    cdef int width = p.panel.width, height = p.panel.height, step = 1
    cdef int lo = even_bound(height - width, p.parts, part)
    cdef int rows = even_bound(height - width, p.parts, part + 1) - lo
    cdef double one = 1, zero = 0
    cdef double* block = p.block + width + lo
    if rows:
        dgemv("N", &rows, &width, &one, block, &height, p.own, &step, &zero, p.dense + lo, &step)


cdef void subtract_share(void* context, int part) noexcept nogil:
    """own -= block' dense."""
    cdef Product* p = <Product*> context
    cdef int width = p.panel.width, height = p.panel.height, rows = height - width, step = 1
    cdef int lo = width * part // p.parts, count = width * (part + 1) // p.parts - lo
    cdef double one = 1, minus = -1
    cdef double* block = p.block + width + <int64_t> lo * height
    if rows and count:
        dgemv("T", &rows, &count, &minus, block, &height, p.dense, &step, &one, p.own + lo, &step)


cdef inline void share(
    Task task, const Panel* panel, double* block, double* own, double* dense, int threads
) noexcept nogil:
    cdef int64_t entries = <int64_t> panel.width * (panel.height - panel.width)
    cdef Product product = Product(panel, block, own, dense, parts_for(entries, threads))
    run_parts(task, &product, product.parts)


cdef inline double* scratch_of(Job* job, int part) noexcept nogil:
    return job.scratch + part * (<int64_t> job.L.size + job.L.tallest + MARGIN)


cdef inline int threads_of(const Job* job, int part) noexcept nogil:
    return job.L.parts if part == job.L.parts else 1


cdef inline void forward_columns(
    const Panel* panel, const int32_t* rows, const double* block, double* x, double* sums,
    int first, int count,
) noexcept nogil:
    """Up to four columns. `count` should be a literal, for the compiler to unroll."""
    cdef int64_t i, width = panel.width, height = panel.height
    cdef double[4] found
    cdef int j, k
    block += first * height
    for j in range(count):
        found[j] = x[first + j]
        for k in range(j):
            found[j] -= found[k] * block[first + j + k * height]
        found[j] *= 1 / block[first + j + j * height]
    for j in range(count):
        x[first + j] = found[j]
    for i in range(first + count, width):
        for j in range(count):
            x[i] -= found[j] * block[i + j * height]
    if count == 1:
        subtract_at(sums, rows + width, height - width, found[0], block + width)
    else:
        subtract_columns_at(
            sums, rows + width, height - width, found, 1, block + width, height, count
        )


cdef inline void backward_columns(
    const Panel* panel, const int32_t* rows, const double* block, double* x, int first, int count
) noexcept nogil:
    """Likewise. The nearest rows come last: their values are still being computed."""
    cdef int64_t i, height = panel.height
    cdef double[4] found
    cdef double known
    cdef int j, k
    block += first * height
    for j in range(count):
        found[j] = x[panel.first + first + j]
    for i in range(height - 1, first + count - 1, -1):
        known = x[rows[i]]
        for j in range(count):
            found[j] -= known * block[i + j * height]
    for j in range(count - 1, -1, -1):
        for k in range(count - 1, j, -1):
            found[j] -= found[k] * block[first + k + j * height]
        found[j] *= 1 / block[first + j + j * height]
        x[panel.first + first + j] = found[j]


cdef inline bint suits_blas(const Panel* panel) noexcept nogil:
    return panel.width > 4 and <int64_t> panel.width * panel.height >= BLAS_FROM


cdef inline void forward(
    const Panel* panel, const int32_t* rows, double* block, double* x, double* sums, double* dense,
    int threads,
) noexcept nogil:
    """Finish the panel's own unknowns in x, and subtract their effect from `sums`."""
    cdef int first = 0, width = panel.width, height = panel.height, step = 1
    x += panel.first
    if suits_blas(panel):
        dtrsv("L", "N", "N", &width, block, &height, x, &step)
        share(multiply_share, panel, block, x, dense, threads)
        subtract_at(sums, rows + width, height - width, 1.0, dense)
        return
    while first + 4 <= width:
        forward_columns(panel, rows, block, x, sums, first, 4)
        first += 4
    if width - first == 1:
        forward_columns(panel, rows, block, x, sums, first, 1)
    elif width - first == 2:
        forward_columns(panel, rows, block, x, sums, first, 2)
    elif width - first == 3:
        forward_columns(panel, rows, block, x, sums, first, 3)


cdef inline void backward(
    const Panel* panel, const int32_t* rows, double* block, double* x, double* dense, int threads
) noexcept nogil:
    cdef int i, width = panel.width, height = panel.height, left = width, step = 1
    if suits_blas(panel):
        for i in range(height - width):
            dense[i] = x[rows[width + i]]
        share(subtract_share, panel, block, x + panel.first, dense, threads)
        dtrsv("L", "T", "N", &width, block, &height, x + panel.first, &step)
        return
    while left >= 4:
        left -= 4
        backward_columns(panel, rows, block, x, left, 4)
    if left == 1:
        backward_columns(panel, rows, block, x, 0, 1)
    elif left == 2:
        backward_columns(panel, rows, block, x, 0, 2)
    elif left == 3:
        backward_columns(panel, rows, block, x, 0, 3)


cdef void forward_part(void* context, int part) noexcept nogil:
    """Part `parts` is the top of the tree. It and part 0 work in x itself."""
    cdef Job* job = <Job*> context
    cdef bint apart = 0 < part < job.L.parts
    cdef double* scratch = scratch_of(job, part if apart else 0)
    cdef const Panel* panel
    cdef int32_t s, j
    cdef int other
    if apart:
        memset(scratch, 0, job.L.size * sizeof(double))
    for s in range(job.L.count):
        panel = &job.L.panels[s]
        if panel.owner != part:
            continue
        if part:
            for other in range(part if apart else 1, part + 1 if apart else part):
                for j in range(panel.first, panel.first + panel.width):
                    job.x[j] += scratch_of(job, other)[j]
        forward(
            panel, job.L.rows + panel.rows, job.values + panel.values,
            job.x, scratch if apart else job.x, scratch + job.L.size, threads_of(job, part),
        )


cdef void backward_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef double* dense = scratch_of(job, part % job.L.parts) + job.L.size
    cdef const Panel* panel
    cdef int32_t s
    for s in range(job.L.count - 1, -1, -1):
        panel = &job.L.panels[s]
        if panel.owner == part:
            backward(
                panel, job.L.rows + panel.rows, job.values + panel.values, job.x, dense,
                threads_of(job, part),
            )


def solve(Panels panels not None, values, scale, b not None):
    """S (L L')^-1 S b, in the matrix's own numbering. The BLAS must be held to one thread."""
    cdef Job job
    job.L, job.values = panels.layout, doubles(values)
    cdef int32_t j, n = job.L.size
    work = new_doubles(n + job.L.parts * (<int64_t> n + job.L.tallest + MARGIN))
    out = new_doubles(n)
    job.x = doubles(work)
    job.scratch = job.x + n
    cdef const double* s = doubles(scale)
    cdef const double* given = <const double*> checked(b, Space(n, 1, False))
    cdef double* found = doubles(out)
    with nogil:
        for j in range(n):
            job.x[job.L.new[j]] = given[j] * s[j]
        run_parts(forward_part, &job, job.L.parts)
        forward_part(&job, job.L.parts)
        backward_part(&job, job.L.parts)
        run_parts(backward_part, &job, job.L.parts)
        for j in range(n):
            found[j] = job.x[job.L.new[j]] * s[j]
    return out
