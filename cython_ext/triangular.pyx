"""Applies the inverse of an incomplete factor L D L'."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from .kernel_calls cimport Sums
from .operators cimport Operator
from .parallel cimport MAX_PARTS, run_domains, run_parts
from .triangular_calls cimport Segment, TriangularKernel, segment_of
from .vectors cimport scale

from .cpu import kernel_capsule

cdef TriangularKernel kernel = <TriangularKernel> PyCapsule_GetPointer(
    kernel_capsule("triangular_kernels"), NULL
)

cdef struct Job:
    Segment* segments
    double* z


cdef void forward_part(void* context, int part) noexcept nogil:
    kernel(&(<Job*> context).segments[part], (<Job*> context).z, True)


cdef void backward_part(void* context, int part) noexcept nogil:
    kernel(&(<Job*> context).segments[part], (<Job*> context).z, False)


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
        cdef Job job = Job(&self.data[0], <double*> y)
        cdef int part
        scale(self.domain(False), y, a, NULL, x, 0.0)
        run_domains(forward_part, &job, self.domains)
        backward_part(&job, self.domains)
        run_parts(backward_part, &job, self.domains)
        sums.dot = 0.0
        for part in range(self.domains + 1):
            sums.dot += self.data[part].energy / a
        return 0
