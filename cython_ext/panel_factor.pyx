"""Left-looking Cholesky by panels (Ng and Peyton, 1993).

The BLAS must be held to one thread. Our threads take whole subtrees, and near the root they share
the updates of each panel.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from .arrays cimport Compressed, doubles, ints, new_doubles, new_ints, view
from .panel_updates cimport SCRATCH, Target, subtract_updates
from .panels cimport Layout, Panel, Panels, update_work
from .parallel cimport MARGIN, MAX_PARTS, even_bound, parts_for, run_parts

cdef enum:
    SOLVE_BLOCK = 24  # columns of one triangular solve; the rest is a faster product

cdef struct Job:
    Layout L
    Compressed A
    const double* scale
    double shift
    double* values
    int32_t* maps       # for each part: a row's place in the current panel, then scratch
    double* scratch     # for each part
    double* partials    # for each part but the first: its share of a panel's updates
    int64_t partial_size
    bint failed
    Panel* shared       # the panel that the parts are working on together
    int shared_parts
    int64_t[MAX_PARTS + 1] bounds


cdef inline int32_t* map_of(Job* job, int part) noexcept nogil:
    return job.maps + part * (<int64_t> job.L.size + job.L.tallest + MARGIN)


cdef inline void apply_updates(
    Job* job, int part, const Panel* panel, const int32_t* places, double* block,
    int64_t first, int64_t end,
) noexcept nogil:
    cdef Target target = Target(
        block, panel.height, panel.width, places, map_of(job, part) + job.L.size,
        job.scratch + <int64_t> part * SCRATCH,
    )
    subtract_updates(&target, &job.L, job.values, first, end)


cdef void assemble(Job* job, const Panel* panel, int32_t* places, double* block) noexcept nogil:
    cdef const int32_t* rows = job.L.rows + panel.rows
    cdef int32_t i, j, old
    cdef int64_t k
    memset(block, 0, <int64_t> panel.height * panel.width * sizeof(double))
    for i in range(panel.height):
        places[rows[i]] = i
    for j in range(panel.width):
        old = job.L.old[panel.first + j]
        block[j] = 1 + job.shift
        for k in range(job.A.offsets[old], job.A.offsets[old + 1]):
            i = job.L.new[job.A.columns[k]]
            if i > panel.first + j:
                block[places[i]] = job.A.values[k] * job.scale[old] * job.scale[job.A.columns[k]]
        block += panel.height


cdef bint factor_small(double* block, int32_t height, int32_t width) noexcept nogil:
    cdef int32_t i, j, k
    cdef double weight, other
    cdef double* column
    cdef const double* left
    for j in range(width):
        column = block + <int64_t> j * height
        for k in range(0, j - 1, 2):
            left = block + <int64_t> k * height
            weight, other = left[j], left[j + height]
            for i in range(j, height):
                column[i] -= weight * left[i] + other * left[i + height]
        if j % 2:
            left = column - height
            weight = left[j]
            for i in range(j, height):
                column[i] -= weight * left[i]
        if not column[j] > 0:
            return False
        column[j] = sqrt(column[j])
        weight = 1 / column[j]
        for i in range(j + 1, height):
            column[i] *= weight
    return True


cdef void divide_rows(double* block, int height, int width, int lo, int hi) noexcept nogil:
    """Rows lo:hi times the inverse transpose of the diagonal block."""
    cdef double one = 1, minus_one = -1
    cdef int done = 0, size, rows = hi - lo
    cdef double* columns
    while done < width and rows > 0:
        size, columns = min(<int> SOLVE_BLOCK, width - done), block + <int64_t> done * height
        if done:
            dgemm(
                "N", "T", &rows, &size, &done, &minus_one, block + lo, &height,
                block + done, &height, &one, columns + lo, &height,
            )
        dtrsm(
            "R", "L", "T", "N", &rows, &size, &one, columns + done, &height, columns + lo, &height
        )
        done += size


cdef void update_share(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef double* block = job.values + job.shared.values
    if part:
        block = job.partials + (part - 1) * job.partial_size
        memset(block, 0, <int64_t> job.shared.height * job.shared.width * sizeof(double))
    apply_updates(job, part, job.shared, job.maps, block, job.bounds[part], job.bounds[part + 1])


cdef void sum_share(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int64_t k, size = <int64_t> job.shared.height * job.shared.width
    cdef double* block = job.values + job.shared.values
    cdef const double* partial
    cdef int other
    for other in range(job.shared_parts - 1):
        partial = job.partials + other * job.partial_size
        for k in range(
            even_bound(size, job.shared_parts, part), even_bound(size, job.shared_parts, part + 1)
        ):
            block[k] += partial[k]


cdef void divide_share(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int width = job.shared.width, below = job.shared.height - job.shared.width
    divide_rows(
        job.values + job.shared.values, job.shared.height, width,
        width + even_bound(below, job.shared_parts, part),
        width + even_bound(below, job.shared_parts, part + 1),
    )


cdef void share_updates(Job* job, Panel* panel) noexcept nogil:
    cdef int64_t u, first = panel.updates, end = (panel + 1).updates
    cdef double work, total = 0, dealt = 0
    cdef int part = 1
    for u in range(first, end):
        total += update_work(&job.L.panels[job.L.updates[u].source], job.L.updates[u])
    job.shared_parts = parts_for(<int64_t> (2 * total), job.L.parts)
    job.bounds[0] = first
    for u in range(first, end):
        work = update_work(&job.L.panels[job.L.updates[u].source], job.L.updates[u])
        while part < job.shared_parts and dealt + work / 2 > total * part / job.shared_parts:
            job.bounds[part] = u
            part += 1
        dealt += work
    for part in range(part, job.shared_parts + 1):
        job.bounds[part] = end
    run_parts(update_share, job, job.shared_parts)
    if job.shared_parts > 1:
        run_parts(sum_share, job, job.shared_parts)


cdef bint factor_panel(Job* job, int part, Panel* panel, bint shared) noexcept nogil:
    cdef double* block = job.values + panel.values
    cdef int info = 0, width = panel.width, height = panel.height
    assemble(job, panel, map_of(job, part), block)
    if shared:
        job.shared = panel
        share_updates(job, panel)
    else:
        apply_updates(
            job, part, panel, map_of(job, part), block, panel.updates, (panel + 1).updates
        )
    if width <= 8 or <int64_t> width * width * height < 8000:
        return factor_small(block, height, width)
    dpotrf("L", &width, block, &height, &info)
    if info:
        return False
    if shared:
        job.shared_parts = parts_for(<int64_t> (height - width) * width * width // 8, job.L.parts)
        run_parts(divide_share, job, job.shared_parts)
    else:
        divide_rows(block, height, width, width, height)
    return True


cdef void factor_subtrees(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int32_t s
    for s in range(job.L.count):
        if job.L.panels[s].owner == part and not factor_panel(job, part, &job.L.panels[s], False):
            job.failed = True
            return


def factorize(Panels panels not None, symmetric, scale, double shift, values):
    """Write the factor of S A S + shift I, with a unit diagonal assumed, to `values`.

    False if a pivot is not positive.
    """
    cdef Job job
    cdef int32_t s
    cdef Panel* panel
    job.L, job.A, job.scale, job.shift = panels.layout, view(symmetric), doubles(scale), shift
    job.values, job.failed, job.partial_size = doubles(values), False, 0
    for s in range(job.L.count):
        panel = &job.L.panels[s]
        if panel.owner == job.L.parts:
            job.partial_size = max(job.partial_size, <int64_t> panel.height * panel.width)
    maps = new_ints(job.L.parts * (job.L.size + <int64_t> job.L.tallest + MARGIN))
    scratch = new_doubles(job.L.parts * <int64_t> SCRATCH)
    partials = new_doubles((job.L.parts - 1) * job.partial_size)
    job.maps, job.scratch, job.partials = ints(maps), doubles(scratch), doubles(partials)
    with nogil:
        run_parts(factor_subtrees, &job, job.L.parts)
        for s in range(job.L.count):
            panel = &job.L.panels[s]
            if panel.owner == job.L.parts and not job.failed:
                job.failed = not factor_panel(&job, 0, panel, True)
                if <int64_t> panel.height * panel.width > 50000:
                    with gil:
                        PyErr_CheckSignals()
    return not job.failed
