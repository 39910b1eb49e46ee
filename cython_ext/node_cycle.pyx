"""Applies a cycle on nodes; sparseopt/_preconditioners/node_multigrid.py has the mathematics."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from .arrays cimport keep
from .kernel_calls cimport Sums
from .node_calls cimport BACKWARD, CORRECT, FORWARD, RESTRICT, NodeKernel, Visit, lanes_for
from .node_coarsening cimport Coarsening
from .node_level cimport NodeLevel
from .operators cimport Operator
from .parallel cimport run_domains, run_parts

from .cpu import kernel_capsule

cdef NodeKernel kernel = <NodeKernel> PyCapsule_GetPointer(kernel_capsule("node_kernels"), NULL)


cdef void visit(Visit* v, const double* restarts, double restart) noexcept nogil:
    cdef int parts = v.nodes.parts
    v.step, v.restart = FORWARD, restart
    run_domains(kernel, v, parts)
    if v.aggregates != NULL:
        v.step = RESTRICT
        run_parts(kernel, v, parts)
        visit(v + 1, restarts + 1, 0.0)
        if restarts[1]:
            visit(v + 1, restarts + 1, restarts[1])
    v.step = CORRECT
    run_parts(kernel, v, parts)
    v.step = BACKWARD
    kernel(v, parts)
    run_parts(kernel, v, parts)


cdef class NodeCycle(Operator):
    """All levels but the last have a coarsening. Each has a weight and a restart, as in `Cycle`."""

    cdef Visit* visits
    cdef double* restarts
    cdef list owned
    cdef readonly Py_ssize_t depth, nonzeros, unresolved, faint

    def __init__(self, list levels, list coarsenings, list schedule, bint is_interleaved):
        cdef NodeLevel level = levels[0]
        cdef Visit* v
        cdef Py_ssize_t depth, room, times = 1
        cdef int k = level.nodes.k
        super().__init__(level.size * k, level.size * k, level.threads, False)
        self.depth, self.owned = len(levels), [levels, coarsenings]
        self.visits = <Visit*> keep(self.owned, self.depth * sizeof(Visit), True)
        self.restarts = <double*> keep(self.owned, 8 * self.depth)
        for depth, level in enumerate(levels):
            v, room = self.visits + depth, 8 * lanes_for(k) * level.size
            v.nodes, v.node_stride, v.field_stride = &level.nodes, k, 1
            v.scale, self.restarts[depth] = schedule[depth]
            if depth + 1 < self.depth:
                v.aggregates = &(<Coarsening?> coarsenings[depth]).aggregates
            if depth:
                v.r = <double*> keep(self.owned, room)
            elif not is_interleaved:
                v.node_stride, v.field_stride = 1, level.size
            v.x = <double*> keep(self.owned, room, True)
            v.later = <double*> keep(self.owned, room, True)
            v.dots = <double*> keep(self.owned, 8 * (level.nodes.parts + 1))
            times *= 2 if self.restarts[depth] else 1
            self.nonzeros += times * level.work
            self.unresolved += level.unresolved
            self.faint += level.faint

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef int part
        self.visits.r, self.visits.z = <double*> x, <double*> y
        visit(self.visits, self.restarts, 0.0)
        sums.dot = 0.0
        for part in range(self.visits.nodes.parts + 1):
            sums.dot += self.visits.dots[part]
        return 0
