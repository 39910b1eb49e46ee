"""Threaded operations on 4, 8 or 16 vectors at once, which read a matrix once for all of them."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int64_t
from libc.string cimport memset

from .arrays cimport Compressed, address, doubles, ints, view
from .batch_calls cimport (
    ACCUMULATE, BACKWARD, DESCEND, FORWARD, MULTIPLY, MULTIPLY_NORMAL, TURN,
    BatchCall, BatchKernel, BatchOperation,
)
from .parallel cimport MAX_PARTS, even_bound, parts_for, run_parts, split_rows

import numpy as np

from .cpu import kernel_capsule

cdef BatchKernel kernel = <BatchKernel> PyCapsule_GetPointer(kernel_capsule("batch_kernels"), NULL)

WIDTHS = (4, 8, 16)


cdef void run_part(void* calls, int part) noexcept nogil:
    kernel(<BatchCall*> calls + part)


cdef struct Clearing:
    double* start[MAX_PARTS]
    Py_ssize_t[MAX_PARTS] count


cdef void clear_part(void* context, int part) noexcept nogil:
    cdef Clearing* job = <Clearing*> context
    memset(job.start[part], 0, job.count[part] * sizeof(double))


cdef class Batch:
    """The vector updates of CG. Each returns its sums as rows, with one entry for each vector."""

    cdef readonly Py_ssize_t size
    cdef readonly int width, threads
    cdef object storage
    cdef BatchCall* calls

    def __init__(self, Py_ssize_t size, int width, int threads):
        if width not in WIDTHS:
            raise ValueError("a batch has 4, 8 or 16 vectors")
        self.size, self.width, self.threads = size, width, threads
        self.storage = np.zeros((MAX_PARTS + 1) * sizeof(BatchCall), np.uint8)
        self.calls = <BatchCall*> address(self.storage)

    def zeros(self):
        """Its rows start on cache lines."""
        room = np.zeros(self.size * self.width + 8)
        skip = (8 - <size_t> address(room) // 8 % 8) % 8
        return room[skip:skip + self.size * self.width].reshape(self.size, self.width)

    cdef double* checked(self, array, shape) except? NULL:
        if array is not None and not (
            array.shape == shape and array.dtype == np.float64 and array.flags.c_contiguous
        ):
            raise ValueError("a kernel was given an array of the wrong shape, type or layout")
        return doubles(array)

    cdef double* rows(self, array) except NULL:
        return self.checked(np.asarray(array), (self.size, self.width))

    cdef BatchCall blank(self, BatchOperation operation) noexcept:
        cdef BatchCall call
        memset(&call, 0, sizeof(BatchCall))
        call.operation, call.width = operation, self.width
        return call

    cdef object run(self, int parts):
        sums = np.zeros((3, self.width))
        cdef double* total = doubles(sums)
        cdef int part, k
        with nogil:
            run_parts(run_part, self.calls, parts)
            for part in range(parts):
                for k in range(3 * self.width):
                    total[k] += self.calls[part].sums[k // self.width][k % self.width]
        return sums

    cdef object run_evenly(self, BatchCall call, Py_ssize_t lo, Py_ssize_t hi):
        cdef int part, parts = parts_for((hi - lo) * self.width, self.threads)
        for part in range(parts):
            self.calls[part] = call
            self.calls[part].lo = lo + even_bound(hi - lo, parts, part)
            self.calls[part].hi = lo + even_bound(hi - lo, parts, part + 1)
        return self.run(parts)

    def descend(self, R, a, Q, weights, diagonal):
        """R -= Q a. Returns r'r, r' weights r and r' diagonal r; None stands for ones."""
        cdef BatchCall call = self.blank(DESCEND)
        call.r, call.q, call.a = self.rows(R), self.rows(Q), self.checked(a, (self.width,))
        call.weights = self.checked(weights, (self.size,))
        call.diagonal = self.checked(diagonal, (self.size,))
        return self.run_evenly(call, 0, self.size)

    def turn(self, X, a, P, diagonal, Z, b):
        """X += P a, then P = diagonal Z + P b."""
        cdef BatchCall call = self.blank(TURN)
        call.x, call.p, call.r = self.rows(X), self.rows(P), self.rows(Z)
        call.a, call.b = self.checked(a, (self.width,)), self.checked(b, (self.width,))
        call.diagonal = self.checked(diagonal, (self.size,))
        self.run_evenly(call, 0, self.size)

    def substitute(self, list segments, Z):
        """Z = (L D L')^-1 Z, for the segments of a `TriangularSolver`. Returns the energies."""
        cdef int domains = len(segments) - 1
        self.set_segments(FORWARD, segments[:domains], Z)
        energy = self.run(domains)[0] if domains else 0.0
        self.set_segments(FORWARD, segments[domains:], Z)
        energy += self.run(1)[0]
        self.set_segments(BACKWARD, segments[domains:], Z)
        self.run(1)
        if domains:
            self.set_segments(BACKWARD, segments[:domains], Z)
            self.run(domains)
        return energy

    cdef int set_segments(self, BatchOperation operation, list segments, Z) except -1:
        cdef BatchCall call = self.blank(operation)
        call.q = self.rows(Z)
        for part, (pivots, lengths, inverse_d, rows, values) in enumerate(segments):
            call.hi, call.entries, call.single_values = len(pivots), len(rows), values.itemsize == 4
            call.pivots, call.lengths, call.columns = ints(pivots), ints(lengths), ints(rows)
            call.diagonal, call.values = doubles(inverse_d), address(values)
            self.calls[<int> part] = call
        return 0


cdef class BatchHessian(Batch):
    """A symmetric A or, if `normal`, A'A + diag(extra) for an A with sorted rows."""

    cdef Compressed A
    cdef object matrix, extra
    cdef bint normal
    cdef int parts
    cdef Py_ssize_t[MAX_PARTS + 1] bounds, first, end  # rows, and the columns that they touch
    cdef list buffers

    def __init__(self, matrix, bint normal, extra, int width, int threads):
        super().__init__(matrix.shape[1], width, threads)
        self.matrix, self.A, self.normal, self.extra = matrix, view(matrix), normal, extra
        cdef const int64_t* offsets = self.A.offsets
        cdef Py_ssize_t i, first, end
        cdef int part
        self.parts = parts_for(offsets[self.A.rows] * width // 4, threads)
        if normal:  # a buffer must cost less to clear and add than its share of A does to read
            self.parts = max(1, min(self.parts, offsets[self.A.rows] // (self.size + 1)))
        split_rows(offsets, self.A.rows, self.parts, self.bounds)
        self.first[0], self.end[0] = 0, self.size
        for part in range(1, self.parts if normal else 0):
            first, end = self.size, 0
            for i in range(self.bounds[part], self.bounds[part + 1]):
                if offsets[i + 1] > offsets[i]:
                    first = min(first, <Py_ssize_t> self.A.columns[offsets[i]])
                    end = max(end, <Py_ssize_t> self.A.columns[offsets[i + 1] - 1] + 1)
            self.first[part], self.end[part] = min(first, end), end
        self.buffers = [self.zeros() for _ in range(1, self.parts if normal else 0)]

    def multiply(self, P, Q):
        """Q = H P. Returns p'H p."""
        cdef BatchCall call = self.blank(MULTIPLY_NORMAL if self.normal else MULTIPLY)
        cdef Clearing clearing
        cdef int part
        call.offsets, call.columns, call.values = self.A.offsets, self.A.columns, self.A.values
        call.p = self.rows(P)
        for part in range(self.parts):
            call.lo, call.hi = self.bounds[part], self.bounds[part + 1]
            call.q = self.rows(self.buffers[part - 1] if part and self.normal else Q)
            clearing.start[part] = call.q + self.first[part] * self.width
            clearing.count[part] = (self.end[part] - self.first[part]) * self.width
            self.calls[part] = call
        if self.normal:
            with nogil:
                run_parts(clear_part, &clearing, self.parts)
        curvatures = self.run(self.parts)[0]
        call = self.blank(ACCUMULATE)
        call.q = self.rows(Q)
        for part, buffer in enumerate(self.buffers, 1):
            call.p = self.rows(buffer)
            self.run_evenly(call, self.first[part], self.end[part])
        if self.extra is not None:
            call.p, call.diagonal = self.rows(P), self.checked(self.extra, (self.size,))
            curvatures += self.run_evenly(call, 0, self.size)[0]
        return curvatures
