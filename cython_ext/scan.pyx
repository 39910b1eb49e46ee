"""One threaded pass that checks a CSR matrix and gathers what the dispatcher asks about it."""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t, uint64_t

from .arrays cimport address, doubles, ints, longs, new_doubles, new_longs
from .kernel_calls cimport STRIP
from .parallel cimport MARGIN, parts_for, split_rows
from .relay cimport LegTask, run_relay
from .scan_calls cimport Job

import numpy as np

from .cpu import kernel_capsule

cnp.import_array()

cdef LegTask scan_leg = <LegTask> PyCapsule_GetPointer(kernel_capsule("scan_kernels"), NULL)


cdef int describe(Job* job, matrix, bint square, int threads) except -1:
    """Returns the number of parts. Until `out` is set, the job reads indices alone."""
    cdef Py_ssize_t rows = matrix.shape[0]
    job.offsets, job.cols = longs(matrix.offsets), matrix.shape[1]
    job.square, job.out = square, NULL
    job.columns, job.long_columns = address(matrix.columns), matrix.columns.itemsize == 8
    job.values, job.single_values = address(matrix.values), matrix.values.itemsize == 4
    return parts_for(job.offsets[rows] + rows, threads)


cdef void run(Job* job, Py_ssize_t rows, int parts) noexcept:
    with nogil:
        split_rows(job.offsets, rows, parts, job.bounds)
        run_relay(scan_leg, job, parts, job.offsets[rows])


cdef class Scan:
    """Facts about a matrix whose offsets are already known to be sound.

    They hold only if `out_of_range` and `unsorted` (which covers duplicates) are both false.
    """

    cdef readonly bint out_of_range, unsorted
    cdef readonly int64_t longest_row
    cdef readonly int64_t bandwidth  # of A if `square`, else of A'A
    cdef readonly object diagonal    # likewise
    # Only if `square`:
    cdef readonly bint exactly_symmetric
    cdef readonly double magnitude   # the sum of |a_ij|
    cdef readonly double envelope_flops  # of Cholesky in this order
    # Only otherwise:
    cdef readonly double pairs       # products in one triangle of A'A
    cdef readonly bint has_tiny      # some square is near underflow
    cdef readonly bint may_have_empty_rows  # if some row has no entries, or some entry is near 0
    cdef readonly double largest_square

    def __init__(self, matrix, bint square, int threads):
        cdef Job job
        cdef Py_ssize_t rows = matrix.shape[0]
        cdef int part, parts = describe(&job, matrix, square, threads)
        cdef uint64_t asymmetry = 0
        if not square:  # each part has its own n sums: keep them smaller than A
            parts = max(1, min(parts, job.offsets[rows] // (job.cols + 1)))
        sums = new_doubles((1 if square else parts) * (job.cols + MARGIN), True)
        job.out = doubles(sums)
        run(&job, rows, parts)
        if square or parts == 1:
            self.diagonal = sums[:job.cols]
        else:
            self.diagonal = np.add.reduce(sums.reshape(parts, -1)[:, :job.cols])
        for part in range(parts):
            self.out_of_range |= job.findings[part].out_of_range
            self.unsorted |= job.findings[part].unsorted
            self.has_tiny |= job.findings[part].has_tiny
            self.may_have_empty_rows |= job.findings[part].may_have_empty_rows
            self.longest_row = max(self.longest_row, job.findings[part].longest_row)
            width = job.findings[part].half_bandwidth if square else job.findings[part].bandwidth
            self.bandwidth = max(self.bandwidth, width)
            self.largest_square = max(self.largest_square, job.findings[part].largest_square)
            self.pairs += job.findings[part].pairs
            self.magnitude += job.findings[part].magnitude
            self.envelope_flops += STRIP * job.findings[part].reaches
            asymmetry += job.findings[part].asymmetry
        self.exactly_symmetric = asymmetry == 0


def inspect_columns(matrix, int threads):
    """Whether the indices are in range, and whether every row is sorted and free of duplicates."""
    cdef Job job
    cdef int part, parts = describe(&job, matrix, True, threads)
    cdef bint out_of_range = False, unsorted = False
    run(&job, matrix.shape[0], parts)
    for part in range(parts):
        out_of_range |= job.findings[part].out_of_range
        unsorted |= job.findings[part].unsorted
    return not out_of_range, not unsorted


def rows_longer_than(matrix, int64_t limit):
    """Their places, and the `pairs` and `bandwidth` of the other rows, which must be sorted."""
    cdef const int64_t* offsets = longs(matrix.offsets)
    cdef const int32_t* narrow = ints(matrix.columns)
    cdef const int64_t* wide = longs(matrix.columns) if matrix.columns.itemsize == 8 else NULL
    cdef int64_t i, first, last, count = 0, bandwidth = 0
    cdef double pairs = 0
    places = new_longs(offsets[<int64_t> matrix.shape[0]] // (limit + 1))
    for i in range(<int64_t> matrix.shape[0]):
        first, last = offsets[i], offsets[i + 1] - 1
        if last - first >= limit:
            longs(places)[count], count = i, count + 1
        elif last >= first:
            pairs += 0.5 * (last - first + 1) * (last - first + 2)
            bandwidth = max(
                bandwidth, wide[last] - wide[first] if wide else narrow[last] - narrow[first]
            )
    return places[:count], pairs, bandwidth


def offsets_rise(offsets):
    """Whether int64 offsets start at zero and never fall."""
    cdef const int64_t* p = longs(offsets)
    cdef Py_ssize_t i
    cdef int64_t signs = 0
    for i in range(1, len(offsets)):
        signs |= p[i] | <int64_t> (<uint64_t> p[i] - <uint64_t> p[i - 1])
    return p[0] == 0 and signs >= 0


cdef inline bint is_vector_of(array, int kind) noexcept:
    return (
        cnp.PyArray_CheckExact(array) and cnp.PyArray_TYPE(array) == kind
        and cnp.PyArray_NDIM(array) == 1 and cnp.PyArray_ISCARRAY_RO(array)
    )


def usual_arrays(indptr, indices, data, Py_ssize_t rows):
    """(offsets, indices, data) if these are sound int32 and float64 vectors, as most are."""
    if not (
        is_vector_of(indptr, cnp.NPY_INT32) and is_vector_of(indices, cnp.NPY_INT32)
        and is_vector_of(data, cnp.NPY_FLOAT64) and len(indptr) == rows + 1
    ):
        return None
    offsets = new_longs(rows + 1)
    cdef const int32_t* given = ints(indptr)
    cdef int64_t* widened = longs(offsets)
    cdef Py_ssize_t i
    cdef int32_t falls = given[0] != 0
    widened[0] = 0
    for i in range(rows):
        widened[i + 1] = given[i + 1]
        falls |= given[i + 1] < given[i]
    is_sound = not falls and given[rows] == len(indices) == len(data)
    return (offsets, indices, data) if is_sound else None
