"""Restarted GMRES (Saad and Schultz, 1986), preconditioned on the right.

Arnoldi uses classical Gram-Schmidt, which reads the basis twice a step. The second reading also
measures what is left along the basis; where that is above rounding level, it is removed again.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport isfinite, sqrt
from libc.string cimport memset

from .arrays cimport address, doubles
from .bidiagonal cimport Rotation, rotation
from .iteration cimport DIVERGED, EXHAUSTED, RUNNING, Iteration
from .kernel_calls cimport BasisCall, BasisKernel, Sums
from .operators cimport Operator
from .parallel cimport even_bound, run_parts
from .vectors cimport Space, checked, combine, element, new_vector, scale

import numpy as np

from .cpu import kernel_capsule

cdef BasisKernel kernel = <BasisKernel> PyCapsule_GetPointer(kernel_capsule("basis_kernels"), NULL)

# A restart that keeps this share of the residual will never finish.
cdef double STAGNATION = 1 - 1e-6

cdef struct Job:
    BasisCall call
    Space space
    double* dots  # a row for each part, or NULL
    int row


cdef void run_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    kernel(
        &job.call, job.dots + part * job.row if job.dots != NULL else NULL,
        even_bound(job.space.size, job.space.parts, part),
        even_bound(job.space.size, job.space.parts, part + 1),
    )


cdef class GMRES(Iteration):
    """Solves A x = r. `x` lags behind within a cycle: ask `iterate`.

    Without `restarts` it stops after one cycle, and `start` begins the next.
    """

    cdef int length, column
    cdef bint restarts
    cdef readonly bint invariant  # the Krylov space is closed under A
    cdef Py_ssize_t stride
    cdef void* basis
    cdef void* r
    cdef void* scratch
    cdef double* triangle  # the rotated Hessenberg matrix, by columns
    cdef double* target    # the rotated beta e_1
    cdef double* weights_of_basis
    cdef double* dots
    cdef Rotation* rotations
    cdef double cycle_residual

    def __init__(self, Operator A, Operator M, r, int length, bint restarts=True):
        super().__init__(A, M, None, r.itemsize == 4)
        self.length, self.restarts = length, restarts
        # An odd number of cache lines apart, so that basis vectors do not evict each other.
        self.stride = (self.space.size + 31) // 32 * 32 + 16
        arrays = (
            np.empty((length + 1) * self.stride, r.dtype),
            np.empty((length + 2 + self.space.parts) * (length + 10)),
            np.empty(length * sizeof(Rotation), np.uint8),
        )
        self.owned.append(arrays)
        self.basis, self.triangle = address(arrays[0]), doubles(arrays[1])
        self.rotations = <Rotation*> address(arrays[2])
        self.target = self.triangle + length * (length + 10)
        self.weights_of_basis = self.target + length + 10
        self.dots = self.weights_of_basis + length + 10
        if M is not None:
            self.scratch = self.allocate(self.space)
        if restarts:
            self.r = self.adopt(r, self.space)
        self.start(r)

    def start(self, r):
        """Begin a cycle for the residual r, from x = 0."""
        self.stop = RUNNING
        self.begin_cycle(checked(r, self.space))

    cdef inline void* vector(self, int k) noexcept nogil:
        return element(self.space, self.basis, k * self.stride)

    cdef void begin_cycle(self, const void* r) noexcept nogil:
        self.residual = sqrt(scale(self.space, self.basis, 1.0, NULL, r, 0.0).squares)
        self.target[0] = self.cycle_residual = self.residual
        self.column, self.invariant = 0, False
        if 0 < self.residual and isfinite(self.residual):
            scale(self.space, self.basis, 1 / self.residual, NULL, self.basis, 0.0)
        else:
            self.stop = EXHAUSTED if self.residual == 0 else DIVERGED

    cdef void project(self, void* w, int count, const double* h, bint measure) noexcept nogil:
        """w -= V h if h is given; then, if asked, dots = [V'w, w'w]."""
        cdef int k, part, row = self.length + 10
        cdef Job job
        job.call = BasisCall(self.space.single, count, self.stride, self.basis, h, w)
        job.space, job.dots, job.row = self.space, NULL, row
        if measure:
            job.dots = self.dots
            memset(self.dots, 0, self.space.parts * row * sizeof(double))
        run_parts(run_part, &job, self.space.parts)
        for part in range(1, self.space.parts if measure else 0):
            for k in range(count + 1):
                self.dots[k] += self.dots[part * row + k]

    cdef double orthogonalise(self, void* w, double* h) noexcept nogil:
        """Returns the length that is left of w: 0 if only rounding error is."""
        cdef int k, count = self.column + 1
        cdef double before, left, along = 0.0, eps = 1.2e-7 if self.space.single else 2.2e-16
        self.project(w, count, NULL, True)
        before = self.dots[count]
        for k in range(count):
            h[k] = self.dots[k]
        self.project(w, count, h, True)
        left = self.dots[count]
        for k in range(count):
            along += self.dots[k] * self.dots[k]
        if along > eps * sqrt(eps) * left:
            for k in range(count):
                h[k] += self.dots[k]
            self.project(w, count, self.dots, False)
            left -= along
        return 0.0 if left <= eps * eps * before else sqrt(left)

    cdef int add_correction(self, void* x) except -1 nogil:
        """x += M V y, where y solves the small triangular system."""
        cdef int i, k, row = self.length + 10
        cdef double* y = self.weights_of_basis
        cdef void* spare = self.vector(self.length)
        cdef Sums sums
        for i in range(self.column - 1, -1, -1):
            y[i] = -self.target[i]
            for k in range(i + 1, self.column):
                y[i] -= self.triangle[k * row + i] * y[k]
            y[i] = y[i] / self.triangle[i * row + i] if self.triangle[i * row + i] != 0 else 0.0
        if self.M is None:
            self.project(x, self.column, y, False)
            return 0
        memset(spare, 0, self.space.size * (4 if self.space.single else 8))
        self.project(spare, self.column, y, False)
        self.M.apply(self.space.single, self.scratch, 1.0, spare, 0.0, &sums)
        combine(self.space, x, 1.0, self.scratch, 1.0, NULL)
        return 0

    def iterate(self):
        x = self.x.copy() if self.restarts else new_vector(self.space)
        cdef void* target = address(x)
        with nogil:
            self.add_correction(target)
        return x

    cdef int step(self) except -1 nogil:
        cdef int k, j = self.column
        cdef double* h = self.triangle + j * (self.length + 10)
        cdef void* v = self.vector(j)
        cdef void* w = self.vector(j + 1)
        cdef Rotation q
        cdef Sums sums
        if self.M is not None:
            self.M.apply(self.space.single, self.scratch, 1.0, v, 0.0, &sums)
            v = self.scratch
        self.A.apply(self.space.single, w, 1.0, v, 0.0, &sums)
        h[j + 1] = self.orthogonalise(w, h)
        if not isfinite(h[j + 1]):
            self.stop = DIVERGED
            return 0
        self.invariant = h[j + 1] == 0
        if not self.invariant:
            scale(self.space, w, 1 / h[j + 1], NULL, w, 0.0)
        for k in range(j):
            q = self.rotations[k]
            h[k], h[k + 1] = q.c * h[k] + q.s * h[k + 1], q.c * h[k + 1] - q.s * h[k]
        self.rotations[j] = q = rotation(h[j], h[j + 1])
        h[j], self.target[j + 1] = q.r, -q.s * self.target[j]
        self.target[j] *= q.c
        self.residual, self.column = abs(self.target[j + 1]), j + 1
        if self.invariant or (self.column == self.length and not self.restarts):
            self.stop = EXHAUSTED
        elif self.column == self.length:
            self.restart()
        return 1

    cdef int restart(self) except -1 nogil:
        cdef double before = self.cycle_residual
        cdef void* fresh = self.vector(1)
        cdef Sums sums
        self.add_correction(self.solution)
        scale(self.space, fresh, 1.0, NULL, self.r, 0.0)
        self.A.apply(self.space.single, fresh, -1.0, self.solution, 1.0, &sums)
        self.begin_cycle(fresh)
        if self.stop == RUNNING and self.residual > STAGNATION * before:
            self.stop = EXHAUSTED
        return 0
