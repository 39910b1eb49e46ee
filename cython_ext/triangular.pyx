"""Applies the inverse of an incomplete factor L D L'."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from .kernel_calls cimport Sums
from .operators cimport Operator
from .parallel cimport MAX_PARTS
from .relay cimport Leg, reversed_leg, run_relay, stretch
from .triangular_calls cimport Segment, TriangularKernel, segment_of
from .vectors cimport scale

from .cpu import kernel_capsule

cdef TriangularKernel kernel = <TriangularKernel> PyCapsule_GetPointer(
    kernel_capsule("triangular_kernels"), NULL
)

cdef struct Job:
    Segment[MAX_PARTS + 1] segments
    double* z


cdef void forward(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Segment* L = &job.segments[leg.part]
    kernel(L, job.z, stretch(leg, 0, L.columns, 1)[1])


cdef void backward(void* context, Leg leg) noexcept nogil:
    """From where the forward pass has ended."""
    cdef Job* job = <Job*> context
    cdef Segment* L = &job.segments[leg.part]
    kernel(L, job.z, stretch(reversed_leg(leg), 0, L.columns, 1)[0])


cdef class TriangularSolver(Operator):
    """`segments` lists (pivots, lengths, 1 / d, rows, values) in the order of elimination.

    All but the last touch disjoint rows, and run side by side.
    """

    cdef Segment[MAX_PARTS + 1] data
    cdef int domains
    cdef readonly list segments
    cdef readonly Py_ssize_t nonzeros

    def __init__(self, Py_ssize_t size, list segments, int threads):
        super().__init__(size, size, threads, False)
        self.segments, self.domains, self.nonzeros = segments, len(segments) - 1, size
        for part, arrays in enumerate(segments):
            self.data[part] = segment_of(arrays)
            self.nonzeros += self.data[part].entries

    cdef int apply(
        self, bint _single, void* y, double a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef Job job
        cdef Leg border = Leg(self.domains, 0, 1)
        cdef int part
        job.z = <double*> y
        for part in range(self.domains + 1):
            job.segments[part] = self.data[part]
        scale(self.domain(False), y, a, NULL, x, 0.0)
        run_relay(forward, &job, self.domains, self.nonzeros)
        forward(&job, border)
        backward(&job, border)
        run_relay(backward, &job, self.domains, self.nonzeros)
        sums.dot = 0.0
        for part in range(self.domains + 1):
            sums.dot += job.segments[part].energy / a
        return 0
