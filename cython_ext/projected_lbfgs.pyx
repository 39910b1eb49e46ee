"""Limited-memory BFGS on the free variables, projected onto a box: one product a step.

It frees and catches many variables at once, and on a fixed face its steps are close to those of CG.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport isfinite, sqrt
from libc.string cimport memset

from .iteration cimport BAD_CURVATURE, EXHAUSTED, RUNNING, Iteration
from .kernel_calls cimport PAIRS, BoxCall, BoxKernel, BoxSums, Sums
from .operators cimport Diagonal, Operator
from .parallel cimport MAX_PARTS, even_bound, parts_for, run_parts
from .vectors cimport checked, combine, scale

from .cpu import kernel_capsule

cdef BoxKernel kernel = <BoxKernel> PyCapsule_GetPointer(kernel_capsule("box_kernels"), NULL)

cdef int SETTLED_AFTER = 12  # steps on one face
cdef double FLAT = 1e-13     # curvature, relative to the diagonal

cdef struct Job:
    BoxCall* call
    Py_ssize_t size
    int parts
    BoxSums[MAX_PARTS] sums


cdef void run_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef BoxSums sums
    memset(&sums, 0, sizeof(BoxSums))
    kernel(
        job.call, &sums,
        even_bound(job.size, job.parts, part), even_bound(job.size, job.parts, part + 1),
    )
    job.sums[part] = sums


cdef class ProjectedLBFGS(Iteration):
    """Minimises a convex quadratic with the given Hessian. Ends as EXHAUSTED on a settled face.

    For least squares it downdates ||r||; otherwise `residual` is the projected gradient's norm.
    """

    cdef BoxCall call  # pair 0 is the newest
    cdef BoxSums sums
    cdef double[PAIRS][PAIRS] sy
    cdef double squares
    cdef bint least_squares
    cdef int quiet_steps
    cdef readonly object g

    def __init__(self, Operator hessian, Diagonal weights, lo, hi, bint least_squares):
        super().__init__(hessian, None, weights, False)
        self.least_squares = least_squares
        self.g = self.x.copy()
        self.call.g = <double*> self.adopt(self.g, self.space)
        self.call.lo = <double*> self.adopt(lo, self.space)
        self.call.hi = <double*> self.adopt(hi, self.space)
        self.call.weights = <const double*> self.weights
        self.call.x = <double*> self.solution
        self.call.trial = <double*> self.allocate(self.space)
        for j in range(PAIRS):
            self.call.s[j] = <double*> self.allocate(self.space)
            self.call.y[j] = <double*> self.allocate(self.space)

    def resume(self, x, g, double residual):
        """Go on from a feasible x with minus its gradient. The pairs hold wherever x is."""
        scale(self.space, self.call.x, 1.0, NULL, checked(x, self.space), 0.0)
        scale(self.space, self.call.g, 1.0, NULL, checked(g, self.space), 0.0)
        self.squares, self.quiet_steps, self.stop = residual * residual, 0, RUNNING
        self.measure(0.0)

    def iterate(self):
        x = self.x.copy()
        scale(self.space, checked(x, self.space), 1.0, NULL, self.call.x, 0.0)
        return x

    cdef void run_kernel(self, bint proposing, BoxSums* total) noexcept nogil:
        cdef Job job
        cdef size_t k
        cdef int part
        self.call.proposing = proposing
        job.call, job.size = &self.call, self.space.size
        job.parts = parts_for(12 * job.size, self.A.threads)
        run_parts(run_part, &job, job.parts)
        total[0] = job.sums[0]
        for part in range(1, job.parts):
            for k in range(sizeof(BoxSums) // sizeof(double)):
                (<double*> total)[k] += (<double*> &job.sums[part])[k]

    cdef void measure(self, double length) noexcept nogil:
        self.call.length = length
        self.run_kernel(False, &self.sums)
        if self.least_squares:
            self.residual, self.gradient = sqrt(self.squares), sqrt(self.sums.gwg)
        else:
            self.residual = sqrt(self.sums.gg)

    cdef void solve_two_loops(self) noexcept nogil:
        """The coefficients of the direction, from inner products alone."""
        cdef BoxCall* call = &self.call
        cdef BoxSums* sums = &self.sums
        cdef double total
        cdef int j, k
        call.gamma = self.sy[0][0] / sums.ywy[0][0] if call.pairs and sums.ywy[0][0] else 1.0
        for j in range(call.pairs):
            total = sums.sg[j]
            for k in range(j):
                total -= call.a[k] * self.sy[j][k]
            call.a[j] = total / self.sy[j][j]
        for j in range(call.pairs - 1, -1, -1):
            total = sums.ywg[j]
            for k in range(call.pairs):
                total -= call.a[k] * sums.ywy[max(j, k)][min(j, k)]
            total *= call.gamma
            for k in range(j + 1, call.pairs):
                total += call.c[k] * self.sy[k][j]
            call.c[j] = call.a[j] - total / self.sy[j][j]

    cdef void make_oldest_newest(self) noexcept nogil:
        cdef BoxCall* call = &self.call
        cdef int j, k
        for j in range(PAIRS - 1, 0, -1):
            call.s[j], call.s[j - 1] = call.s[j - 1], call.s[j]
            call.y[j], call.y[j - 1] = call.y[j - 1], call.y[j]
            for k in range(j, 0, -1):
                self.sy[j][k] = self.sy[j - 1][k - 1]
        call.pairs = min(call.pairs + 1, <int> PAIRS)

    cdef int step(self) except -1 nogil:
        cdef BoxCall* call = &self.call
        cdef BoxSums proposal
        cdef Sums product
        cdef double length
        cdef int j
        self.solve_two_loops()
        self.run_kernel(True, &proposal)
        if not (proposal.slope > 0 and isfinite(proposal.size)):
            # Projection spoilt the direction; that of the gradient alone it cannot spoil.
            self.stop = RUNNING if call.pairs else EXHAUSTED
            call.pairs = 0
            return 0
        self.make_oldest_newest()
        self.A.apply(False, call.y[0], 1.0, call.s[0], 0.0, &product)
        if not (product.dot > FLAT * proposal.size and isfinite(product.dot)):
            scale(self.space, call.y[0], 0.0, NULL, call.x, 0.0)
            self.stop, call.pairs = BAD_CURVATURE, 0
            return 0
        # The whole step leaves variables exactly on their bounds, so take it if f falls at all.
        length = proposal.slope / product.dot
        if length > 0.51:
            length, call.x, call.trial = 1.0, call.trial, call.x
        else:
            combine(self.space, call.x, length, call.s[0], 1.0, NULL)
        self.squares = max(
            self.squares - length * (2 * proposal.slope - length * product.dot),
            1e-14 * self.squares,
        )
        self.measure(length)
        for j in range(call.pairs):
            self.sy[j][0] = self.sums.sy[j]
        self.sy[0][0] = product.dot
        self.quiet_steps = 0 if proposal.changes else self.quiet_steps + 1
        if self.quiet_steps == SETTLED_AFTER:
            self.stop = EXHAUSTED
        return 1
