"""Left-looking Cholesky by panels (Ng and Peyton, 1993), and L U' on the same pattern.

Threads take whole subtrees, and near the root they share the updates of each panel. L U' has two
*sides*, each of which is updated with the other as its partner; Cholesky's one is its own.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from .arrays cimport Compressed, doubles, fetch_later_rows, ints, new_doubles, new_ints, view
from .dense_calls cimport DENSE_SCRATCH
from .panel_updates cimport Target, dense, subtract_updates
from .panels cimport Layout, Panel, Panels, update_work
from .parallel cimport MARGIN, MAX_PARTS, even_bound, parts_for, run_parts
from .pivots cimport eliminate_pair
from .subtrees cimport run_lots
from .twins cimport are_twins

cdef enum:
    BATCH = 64  # entries that are looked up before any is listed; scatter.pxd says why

cdef struct Entry:
    int32_t index, place  # in its row of the matrix, and in a column of the panel

cdef struct Side:
    Compressed A         # whose rows go to the factor's columns
    const double* scale  # of those rows, in the new order
    double* values
    Side* partner

cdef struct Job:
    Layout L
    Side[2] sides
    int side_count
    bint is_symmetric  # so that the sides are alike until a panel's own columns are eliminated
    double shift, stand_in  # of Cholesky's unit diagonal; for a small pivot of L U'
    int32_t* maps       # for each part: a row's place in the current panel, then scratch
    double* scratch     # for each part
    double* partials    # for each part but the first: its share of a panel's updates
    int64_t partial_size
    bint failed
    Panel* shared       # the panel that the parts are working on together
    Side* shared_side
    int shared_parts
    int64_t[MAX_PARTS + 1] bounds


cdef inline int32_t* map_of(Job* job, int part) noexcept nogil:
    return job.maps + part * (<int64_t> job.L.size + 2 * job.L.tallest + MARGIN)


cdef inline double* scratch_of(Job* job, int part) noexcept nogil:
    return job.scratch + <int64_t> part * DENSE_SCRATCH


cdef inline void apply_updates(
    Job* job, int part, const Side* side, const Panel* panel, const int32_t* places, double* block,
    int64_t first, int64_t end,
) noexcept nogil:
    cdef Target target = Target(
        block, panel.height, panel.width, places, map_of(job, part) + job.L.size,
        scratch_of(job, part),
    )
    subtract_updates(&target, &job.L, side.values, side.partner.values, first, end)


cdef inline int32_t list_entries(
    const Job* job, const Compressed* A, const Panel* panel, int32_t old, const int32_t* places,
    Entry* entries,
) noexcept nogil:
    """Those of one row of the matrix that the panel holds. Needs room for one more."""
    cdef const int32_t* columns = A.columns + A.offsets[old]
    cdef int32_t[BATCH] rows
    cdef int32_t k, size, count = 0, done = 0, length = A.offsets[old + 1] - A.offsets[old]
    while done < length:
        size = min(length - done, <int32_t> BATCH)
        for k in range(size):
            rows[k] = job.L.new[columns[done + k]]
        for k in range(size):
            entries[count] = Entry(done + k, rows[k])
            count += rows[k] >= panel.first
        done += size
    for k in range(count):
        entries[k].place = places[entries[k].place]
    return count


cdef void assemble(Job* job, const Side* side, const Panel* panel, int32_t* places) noexcept nogil:
    """Some entries land above the diagonal, which nothing reads."""
    cdef const int32_t* rows = job.L.rows + panel.rows
    cdef const int32_t* old = job.L.old + panel.first
    cdef const double* scale = side.scale + panel.first
    cdef const double* other_scale = side.partner.scale
    cdef double* block = side.values + panel.values
    cdef const double* values
    cdef Entry* entries = <Entry*> (places + job.L.size)
    cdef int32_t i, j, count = 0
    memset(block, 0, <int64_t> panel.height * panel.width * sizeof(double))
    for i in range(panel.height):
        places[rows[i]] = i
    for j in range(panel.width):
        fetch_later_rows(&side.A, job.L.old, panel.first + j, True)
        if not (j and are_twins(&side.A, old[j], old[j - 1])):
            count = list_entries(job, &side.A, panel, old[j], places, entries)
        values = side.A.values + side.A.offsets[old[j]]
        for i in range(count):
            block[entries[i].place] = (
                values[entries[i].index] * scale[j] * other_scale[rows[entries[i].place]]
            )
        if job.side_count == 1:
            block[j] = 1 + job.shift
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


cdef void update_share(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef double* block = job.shared_side.values + job.shared.values
    if part:
        block = job.partials + (part - 1) * job.partial_size
        memset(block, 0, <int64_t> job.shared.height * job.shared.width * sizeof(double))
    apply_updates(
        job, part, job.shared_side, job.shared, job.maps, block,
        job.bounds[part], job.bounds[part + 1],
    )


cdef void sum_share(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int64_t k, size = <int64_t> job.shared.height * job.shared.width
    cdef double* block = job.shared_side.values + job.shared.values
    cdef const double* partial
    cdef int other
    for other in range(job.shared_parts - 1):
        partial = job.partials + other * job.partial_size
        for k in range(
            even_bound(size, job.shared_parts, part), even_bound(size, job.shared_parts, part + 1)
        ):
            block[k] += partial[k]


cdef inline void divide_rows(Job* job, int part, const Panel* panel, int lo, int hi) noexcept nogil:
    cdef int k
    for k in range(job.side_count):
        dense.divide(
            job.sides[k].values + panel.values, job.sides[k].partner.values + panel.values,
            panel.height, panel.width, lo, hi, scratch_of(job, part),
        )


cdef void divide_share(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int width = job.shared.width, below = job.shared.height - job.shared.width
    divide_rows(
        job, part, job.shared, width + even_bound(below, job.shared_parts, part),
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
    cdef double* block = job.sides[0].values + panel.values
    cdef double* upper = job.sides[0].partner.values + panel.values
    cdef int k, width = panel.width, height = panel.height
    cdef bint is_small = width <= 2 or <int64_t> width * width * height < 300
    cdef Side* side
    for k in range(1 if job.is_symmetric else 2):
        side = &job.sides[k]
        assemble(job, side, panel, map_of(job, part))
        if shared:
            job.shared, job.shared_side = panel, side
            share_updates(job, panel)
        else:
            apply_updates(
                job, part, side, panel, map_of(job, part), side.values + panel.values,
                panel.updates, (panel + 1).updates,
            )
    if job.side_count == 2:
        if job.is_symmetric:
            memcpy(upper, block, <int64_t> height * width * sizeof(double))
        if is_small:
            eliminate_pair(block, upper, height, height, width, job.stand_in)
            return True
        dense.factor_pair(block, upper, height, width, job.stand_in, scratch_of(job, part))
    elif is_small:
        return factor_small(block, height, width)
    elif not dense.factor(block, height, width, scratch_of(job, part)):
        return False
    if shared:
        job.shared_parts = parts_for(<int64_t> (height - width) * width * width // 8, job.L.parts)
        run_parts(divide_share, job, job.shared_parts)
    else:
        divide_rows(job, part, panel, width, height)
    return True


cdef void factor_lot(void* context, int part, int32_t first, int32_t end) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Panel* panel
    cdef int32_t s
    for s in range(first, end):
        panel = &job.L.panels[s]
        if panel.owner < job.L.parts and (job.failed or not factor_panel(job, part, panel, False)):
            job.failed = True
            return


cdef object set_side(Job* job, int k, matrix, scale, values):
    """Returns what must be kept alive."""
    reordered = new_doubles(job.L.size)
    cdef double* found = doubles(reordered)
    cdef const double* given = doubles(scale)
    cdef int32_t j
    for j in range(job.L.size):
        found[j] = given[job.L.old[j]]
    job.sides[k] = Side(view(matrix), found, doubles(values), &job.sides[job.side_count - 1 - k])
    return reordered


def factorize(Panels panels not None, symmetric, scale, double shift, values):
    """Write the factor of S A S + shift I, with a unit diagonal assumed, to `values`.

    False if a pivot is not positive.
    """
    cdef Job job
    job.L, job.side_count, job.is_symmetric, job.shift = panels.layout, 1, True, shift
    return run(&job, [set_side(&job, 0, symmetric, scale, values)])


def factorize_pair(Panels panels not None, matrices, scales, double stand_in, factors):
    """Write L and U of R A C = L U' to `factors`, given (A', A) and (C, R).

    The panels are those of the pattern of A + A'. `stand_in` is as for `eliminate_pair`.
    """
    cdef Job job
    job.L, job.side_count, job.stand_in = panels.layout, 2, stand_in
    job.is_symmetric = matrices[0] is matrices[1] and scales[0] is scales[1]
    run(&job, [set_side(&job, k, matrices[k], scales[k], factors[k]) for k in range(2)])


cdef bint run(Job* job, list _kept) except -1:
    cdef int32_t s
    cdef Panel* panel
    job.failed, job.partial_size = False, 0
    for s in range(job.L.count):
        panel = &job.L.panels[s]
        if panel.owner == job.L.parts:
            job.partial_size = max(job.partial_size, <int64_t> panel.height * panel.width)
    maps = new_ints(job.L.parts * (job.L.size + 2 * <int64_t> job.L.tallest + MARGIN))
    scratch = new_doubles(job.L.parts * <int64_t> DENSE_SCRATCH)
    partials = new_doubles((job.L.parts - 1) * job.partial_size)
    job.maps, job.scratch, job.partials = ints(maps), doubles(scratch), doubles(partials)
    with nogil:
        run_lots(&job.L, factor_lot, job)
        for s in range(job.L.count):
            panel = &job.L.panels[s]
            if panel.owner == job.L.parts and not job.failed:
                job.failed = not factor_panel(job, 0, panel, True)
                if <int64_t> panel.height * panel.width > 50000:
                    with gil:
                        PyErr_CheckSignals()
    return not job.failed
