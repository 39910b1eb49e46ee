"""Block Gauss-Seidel sweeps from one triangle's entries, and the transfers between levels.

With A = D - L - U, a forward sweep that moves x by s leaves the residual U s. U is read as L'.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport int32_t, int64_t

from .arrays cimport fetch
from .lanes cimport (
    LANES, Lanes, load, multiple, plus_multiple, plus_product, product, store, sum_of_lanes, zeros
)
from .node_calls cimport BACKWARD, CORRECT, FORWARD, RESTRICT, NodeKernel, Visit, lanes_for
from .node_coarsening cimport Aggregates
from .node_level cimport Head, Nodes
from .parallel cimport even_bound
from .scatter cimport finish_loads
from .small_blocks cimport MOST_FIELDS, add_image

cdef enum:
    AHEAD = 384  # numbers

cdef double[4] FIRST_THREE = [1.0, 1.0, 1.0, 0.0]


cdef inline void rescale(double* p, double factor, int k) noexcept nogil:
    """A factor of 0 also clears a NaN."""
    cdef int a
    if LANES == 4 and 3 <= k <= 4:
        store(p, multiple(load(p), factor) if factor else zeros())
    else:
        for a in range(k):
            p[a] = factor * p[a] if factor else 0.0


cdef inline void exchange(
    const Visit* v, Py_ssize_t i, double* total, const double* W, const int32_t* j, int length,
    int k,
) noexcept nogil:
    """x_i = D^-1 (total + L x), whose share is then added to `later`."""
    cdef double[MOST_FIELDS] x
    cdef int a, link
    for link in range(length):
        add_image(total, W + link * k * k, False, v.x + j[link] * lanes_for(k), k)
    for a in range(k):
        x[a] = 0.0
    add_image(x, v.nodes.inverses + i * k * k, False, total, k)
    for a in range(k):
        v.x[i * lanes_for(k) + a] = x[a]
    for link in range(length):
        add_image(v.later + j[link] * lanes_for(k), W + link * k * k, True, x, k)


cdef inline Lanes combined(const double* rows, const double* t, int k) noexcept nogil:
    cdef Lanes both = plus_multiple(multiple(load(rows), t[0]), load(rows + k), t[1])
    both = plus_multiple(both, load(rows + 2 * k), t[2])
    return both if k == 3 else plus_multiple(both, load(rows + 3 * k), t[3])


cdef inline void add_to(double* p, Lanes change) noexcept nogil:
    store(p, plus_multiple(change, load(p), 1.0))


cdef inline void exchange_in_lanes(
    const Visit* v, Py_ssize_t i, double* total, const double* W, const int32_t* j, int length,
    int k,
) noexcept nogil:
    """For three fields or four. A row of three runs over into the next, where x has a zero."""
    cdef Lanes[4] sums
    cdef Lanes x
    cdef Py_ssize_t one, other
    cdef int a, link
    for a in range(k):
        sums[a] = zeros()
    for link in range(length):
        x = load(v.x + 4 * <Py_ssize_t> j[link])
        for a in range(k):
            sums[a] = plus_product(sums[a], load(W + (link * k + a) * k), x)
    for a in range(k):
        total[a] += sum_of_lanes(sums[a])
    x = combined(v.nodes.inverses + i * k * k, total, k)
    store(v.x + 4 * i, product(x, load(FIRST_THREE)) if k == 3 else x)
    for a in range(k):
        total[a] = v.x[4 * i + a]
    link = 0
    while link + 1 < length:  # places are read in groups; scatter.pxd says why
        one, other = j[link], j[link + 1]
        finish_loads()
        add_to(v.later + 4 * one, combined(W + link * k * k, total, k))
        add_to(v.later + 4 * other, combined(W + (link + 1) * k * k, total, k))
        link += 2
    if link < length:
        add_to(v.later + 4 * <Py_ssize_t> j[link], combined(W + link * k * k, total, k))


cdef inline double relax(const Visit* v, Py_ssize_t i, bint is_backward, int k) noexcept nogil:
    """Returns the node's r'x."""
    cdef Head head = v.nodes.heads[i]
    cdef const double* W = v.nodes.weights + <int64_t> head.first * k * k
    cdef const int32_t* j = v.nodes.columns + head.first
    cdef double* later = v.later + i * lanes_for(k)
    cdef double[MOST_FIELDS] r, total
    cdef double dot = 0.0
    cdef int a
    for a in range(k):
        r[a] = v.r[i * v.node_stride + a * v.field_stride]
        total[a] = v.scale * r[a]
        if is_backward:
            total[a] += later[a]
        elif v.restart:
            total[a] += v.restart * later[a]
    if k > 2:
        fetch(W + (-AHEAD if is_backward else AHEAD), 8 * k * k * head.length)
    if not is_backward:
        rescale(later, -v.restart, k)
    if LANES == 4 and 3 <= k <= 4:
        exchange_in_lanes(v, i, total, W, j, head.length, k)
    elif head.length == 2:
        exchange(v, i, total, W, j, 2, k)
    else:
        exchange(v, i, total, W, j, head.length, k)
    if is_backward and v.z != NULL:
        for a in range(k):
            v.z[i * v.node_stride + a * v.field_stride] = v.x[i * lanes_for(k) + a]
            dot += r[a] * v.x[i * lanes_for(k) + a]
    return dot


cdef inline void sweep(Visit v, int part, bint is_backward, int k) noexcept nogil:
    cdef Nodes own = v.nodes[0]
    cdef const Nodes* nodes = &own
    v.nodes = nodes
    cdef bint is_border = part == nodes.parts
    cdef Py_ssize_t step, i, lo = 0 if is_border else nodes.bounds[part]
    cdef Py_ssize_t hi = nodes.border_size if is_border else nodes.bounds[part + 1]
    cdef double dot = 0.0
    for step in range(hi - lo):
        i = hi - 1 - step if is_backward else lo + step
        if is_border:
            i = nodes.border[i]
        elif nodes.is_border[i]:
            continue
        dot += relax(&v, i, is_backward, k)
    v.dots[part] = dot


cdef inline void gather_residual(const Visit* v, int part, int k) noexcept nogil:
    cdef const Nodes* nodes = v.nodes
    cdef Aggregates aggregates = v.aggregates[0]
    cdef double[MOST_FIELDS] total
    cdef Py_ssize_t owner, member, i
    cdef int a
    for owner in range(
        even_bound(aggregates.count, nodes.parts, part),
        even_bound(aggregates.count, nodes.parts, part + 1),
    ):
        for a in range(k):
            total[a] = 0.0
        for member in range(aggregates.starts[owner], aggregates.starts[owner + 1]):
            i = aggregates.members[member]
            if nodes.is_shaped[i]:
                add_image(total, nodes.shapes + i * k * k, True, v.later + i * lanes_for(k), k)
            else:
                for a in range(k):
                    total[a] += v.later[i * lanes_for(k) + a]
        for a in range(k):
            v[1].r[owner * k + a] = total[a]


cdef inline void correct(const Visit* v, int part, int k) noexcept nogil:
    cdef const Nodes* nodes = v.nodes
    cdef double* x
    cdef Py_ssize_t i, owner
    cdef int a
    for i in range(nodes.bounds[part], nodes.bounds[part + 1]):
        owner = -1 if v.aggregates == NULL else v.aggregates.owners[i]
        x = v.x + i * lanes_for(k)
        rescale(v.later + i * lanes_for(k), 0.0, k)
        if owner >= 0 and nodes.is_shaped[i]:
            add_image(x, nodes.shapes + i * k * k, False, v[1].x + owner * lanes_for(k), k)
        elif owner >= 0:
            for a in range(k):
                x[a] += v[1].x[owner * lanes_for(k) + a]


cdef inline void any_step(const Visit* v, int part, int k) noexcept nogil:
    if v.step == FORWARD:
        sweep(v[0], part, False, k)
    elif v.step == RESTRICT:
        gather_residual(v, part, k)
    elif v.step == CORRECT:
        correct(v, part, k)
    elif v.step == BACKWARD:
        sweep(v[0], part, True, k)


cdef void run(void* visit, int part) noexcept nogil:
    cdef const Visit* v = <const Visit*> visit
    if v.nodes.k == 2:
        any_step(v, part, 2)
    elif v.nodes.k == 3:
        any_step(v, part, 3)
    elif v.nodes.k == 4:
        any_step(v, part, 4)
    elif v.nodes.k == 6:
        any_step(v, part, 6)
    else:
        any_step(v, part, v.nodes.k)


cdef NodeKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
