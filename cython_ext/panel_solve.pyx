"""Solves with a factor stored in panels, with the subtrees side by side.

Near the root, threads share the product with each large panel.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from .arrays cimport doubles, fetch, new_doubles
from .dense_calls cimport OVERRUN, Source
from .panels cimport Layout, Panel, Panels
from .parallel cimport MARGIN, even_bound, parts_for, run_parts
from .scatter cimport subtract_at, subtract_columns_at
from .vectors cimport Space, checked

from .cpu import kernel_capsule

kernels = <const SubstitutionKernels*> PyCapsule_GetPointer(
    kernel_capsule("substitution_kernels"), NULL
)

cdef enum:
    NARROW = 4   # columns, up to which a panel is read an entry at a time
    AHEAD = 512  # entries

cdef struct Job:
    Layout L
    double* values
    double* x
    double* scratch  # for each part: what it has subtracted from x, then one panel's rows


cdef struct Product:  # with the part of a panel below its diagonal block
    Source lower
    double* dense  # an entry for each row of the panel
    int parts


cdef void forward_share(void* context, int part) noexcept nogil:
    """Shares end at multiples of 16 rows, so the kernel's last whole line is never another's."""
    cdef const Product* p = <const Product*> context
    cdef Source a = p.lower
    cdef int lo = even_bound(a.height, p.parts, part)
    a.values, a.height = a.values + lo, even_bound(a.height, p.parts, part + 1) - lo
    kernels.forward(&a, p.dense, p.dense + a.width + lo)


cdef void backward_share(void* context, int part) noexcept nogil:
    cdef const Product* p = <const Product*> context
    cdef Source a = p.lower
    cdef int lo = a.width * part // p.parts
    a.values, a.width = a.values + lo * a.stride, a.width * (part + 1) // p.parts - lo
    kernels.backward(&a, p.dense + lo, p.dense + p.lower.width)


cdef inline Product product_of(
    const Panel* panel, const double* block, double* dense, int threads
) noexcept nogil:
    cdef Source lower = Source(
        block + panel.width, panel.height, panel.height - panel.width, panel.width
    )
    cdef int parts = parts_for(<int64_t> lower.width * lower.height, threads) if threads > 1 else 1
    return Product(lower, dense, parts)


cdef inline double* scratch_of(Job* job, int part) noexcept nogil:
    return job.scratch + part * (<int64_t> job.L.size + job.L.tallest + MARGIN)


cdef inline int threads_of(const Job* job, int part) noexcept nogil:
    return job.L.parts if part == job.L.parts else 1


cdef inline void forward_narrow(
    const Panel* panel, const int32_t* rows, const double* block, double* x, double* sums, int width
) noexcept nogil:
    """`width` should be a literal, for the compiler to unroll."""
    cdef int64_t height = panel.height
    cdef double[NARROW] found
    cdef int j, k
    fetch(block + AHEAD, min(width * height, <int64_t> AHEAD) * sizeof(double))
    for j in range(width):
        found[j] = x[j]
        for k in range(j):
            found[j] -= found[k] * block[j + k * height]
        found[j] *= 1 / block[j + j * height]
    for j in range(width):
        x[j] = found[j]
    if width == 1:
        subtract_at(sums, rows + width, height - width, found[0], block + width)
    else:
        subtract_columns_at(
            sums, rows + width, height - width, found, 1, block + width, height, width
        )


cdef inline void backward_narrow(
    const Panel* panel, const int32_t* rows, const double* block, double* x, int width
) noexcept nogil:
    """Likewise. The nearest rows come last: their values are still being computed."""
    cdef int64_t i, height = panel.height
    cdef double[NARROW] found
    cdef double known
    cdef int j, k
    fetch(block - AHEAD, min(width * height, <int64_t> AHEAD) * sizeof(double))
    for j in range(width):
        found[j] = x[panel.first + j]
    for i in range(height - 1, width - 1, -1):
        known = x[rows[i]]
        for j in range(width):
            found[j] -= known * block[i + j * height]
    for j in range(width - 1, -1, -1):
        for k in range(width - 1, j, -1):
            found[j] -= found[k] * block[k + j * height]
        found[j] *= 1 / block[j + j * height]
        x[panel.first + j] = found[j]


cdef void forward_wide(
    const Panel* panel, const int32_t* rows, const double* block, double* x, double* sums,
    double* dense, int threads,
) noexcept nogil:
    cdef Product product = product_of(panel, block, dense, threads)
    cdef int width = panel.width, below = product.lower.height
    cdef Source top = Source(block, panel.height, width + below * (product.parts == 1), width)
    memcpy(dense, x, width * sizeof(double))
    memset(dense + width, 0, (below + OVERRUN) * sizeof(double))
    kernels.forward(&top, NULL, dense)
    if product.parts > 1:
        memset(dense + width, 0, OVERRUN * sizeof(double))
        run_parts(forward_share, &product, product.parts)
    memcpy(x, dense, width * sizeof(double))
    subtract_at(sums, rows + width, below, -1.0, dense + width)


cdef void backward_wide(
    const Panel* panel, const int32_t* rows, const double* block, double* x, double* dense,
    int threads,
) noexcept nogil:
    cdef Product product = product_of(panel, block, dense, threads)
    cdef Source top = Source(block, panel.height, panel.height, panel.width)
    cdef int i
    for i in range(panel.height):
        dense[i] = x[rows[i]]
    if product.parts > 1:
        run_parts(backward_share, &product, product.parts)
        top.height = panel.width
    kernels.backward(&top, NULL, dense)
    memcpy(x + panel.first, dense, panel.width * sizeof(double))


cdef inline void forward(
    const Panel* panel, const int32_t* rows, const double* block, double* x, double* sums,
    double* dense, int threads,
) noexcept nogil:
    """Finish the panel's own unknowns in x, and subtract their effect from `sums`."""
    x += panel.first
    if panel.width == 1:
        forward_narrow(panel, rows, block, x, sums, 1)
    elif panel.width == 2:
        forward_narrow(panel, rows, block, x, sums, 2)
    elif panel.width == 3:
        forward_narrow(panel, rows, block, x, sums, 3)
    elif panel.width == 4:
        forward_narrow(panel, rows, block, x, sums, 4)
    else:
        forward_wide(panel, rows, block, x, sums, dense, threads)


cdef inline void backward(
    const Panel* panel, const int32_t* rows, const double* block, double* x, double* dense,
    int threads,
) noexcept nogil:
    if panel.width == 1:
        backward_narrow(panel, rows, block, x, 1)
    elif panel.width == 2:
        backward_narrow(panel, rows, block, x, 2)
    elif panel.width == 3:
        backward_narrow(panel, rows, block, x, 3)
    elif panel.width == 4:
        backward_narrow(panel, rows, block, x, 4)
    else:
        backward_wide(panel, rows, block, x, dense, threads)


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


def solve(Panels panels not None, values, scale, b not None, upper=None, column_scale=None):
    """C (L U')^-1 S b, in the matrix's own numbering. U is L, and C is S, unless given."""
    cdef Job job
    job.L, job.values = panels.layout, doubles(values)
    cdef int32_t j, n = job.L.size
    work = new_doubles(n + job.L.parts * (<int64_t> n + job.L.tallest + MARGIN))
    out = new_doubles(n)
    job.x = doubles(work)
    job.scratch = job.x + n
    cdef const double* s = doubles(scale)
    cdef const double* c = s if column_scale is None else doubles(column_scale)
    cdef double* for_backward = job.values if upper is None else doubles(upper)
    cdef const double* given = <const double*> checked(b, Space(n, 1, False))
    cdef double* found = doubles(out)
    with nogil:
        for j in range(n):
            job.x[job.L.new[j]] = given[j] * s[j]
        run_parts(forward_part, &job, job.L.parts)
        forward_part(&job, job.L.parts)
        job.values = for_backward
        backward_part(&job, job.L.parts)
        run_parts(backward_part, &job, job.L.parts)
        for j in range(n):
            found[j] = job.x[job.L.new[j]] * c[j]
    return out
