"""One threaded pass that checks a CSR matrix and gathers what the dispatcher asks about it."""

cimport numpy as cnp
from cython cimport floating
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from .arrays cimport address, column_t, doubles, ints, longs, new_doubles, new_longs
from .hashing cimport GOLDEN_STEP, mixed
from .kernel_calls cimport STRIP
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows

import numpy as np

cnp.import_array()

cdef struct Findings:
    bint out_of_range, unsorted, has_tiny
    int64_t longest_row, bandwidth, half_bandwidth
    int64_t reach  # of the latest strip of rows, to the left of the diagonal
    double pairs, magnitude, reaches, largest_square
    uint64_t asymmetry

cdef struct Job:
    const int64_t* offsets
    const void* columns
    const void* values
    bint long_columns, single_values, square
    Py_ssize_t cols
    double* out
    Py_ssize_t[MAX_PARTS + 1] bounds
    Findings[MAX_PARTS] findings


cdef bint columns_are_valid(
    const column_t* columns, int64_t start, int64_t end, Py_ssize_t cols, int64_t* descents
) noexcept nogil:
    """Check a run of indices, and count the places where they do not rise."""
    cdef int64_t k
    cdef column_t signs, falls = 0, last = <column_t> (cols - 1)
    if end == start:
        return True
    signs = columns[start] | <column_t> (<uint64_t> last - columns[start])
    for k in range(start + 1, end):
        signs |= columns[k] | <column_t> (<uint64_t> last - columns[k])
        falls += columns[k] <= columns[k - 1]
    descents[0] = falls
    return signs >= 0


cdef inline uint64_t scrambled(double value, uint64_t i, uint64_t j) noexcept nogil:
    """A hash of a value and of the unordered pair i, j.

    Every input bit, the sign included, must reach every output bit, or unequal terms would cancel.
    The mixing must be one to one, or equal values in different places could cancel too.
    """
    cdef uint64_t bits
    memcpy(&bits, &value, 8)
    return mixed(bits ^ (i * GOLDEN_STEP + (GOLDEN_STEP + i * 0xD1342543DE82EF95ULL) * j))


cdef inline double add_square(double* sum, double value, bint* tiny) noexcept nogil:
    sum[0] += value * value
    tiny[0] |= value * value < 1e-200 and value != 0
    return value * value


cdef void add_squares(
    Findings* found, double* out, const column_t* j, const floating* v, int64_t k, int64_t end
) noexcept nogil:
    """Columns are read in groups; scatter.pxd says why."""
    cdef bint tiny = False
    cdef double s0, s1, s2, s3, largest = found.largest_square
    cdef Py_ssize_t c0, c1, c2, c3
    while k + 3 < end:
        c0, c1, c2, c3 = j[k], j[k + 1], j[k + 2], j[k + 3]
        s0, s1 = add_square(out + c0, v[k], &tiny), add_square(out + c1, v[k + 1], &tiny)
        s2, s3 = add_square(out + c2, v[k + 2], &tiny), add_square(out + c3, v[k + 3], &tiny)
        largest = max(largest, max(max(s0, s1), max(s2, s3)))
        k += 4
    for k in range(k, end):
        largest = max(largest, add_square(out + j[k], v[k], &tiny))
    found.has_tiny, found.largest_square = found.has_tiny or tiny, largest


cdef int64_t measure_rows(
    Findings* found, const int64_t* offsets, const column_t* j, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Returns how many rows start no later than the entry before them, which is no disorder."""
    cdef int64_t start, length, falls = 0, pairs = 0, previous = -1
    cdef int64_t longest = found.longest_row, widest = found.bandwidth
    cdef Py_ssize_t i
    for i in range(lo, hi):
        start, length = offsets[i], offsets[i + 1] - offsets[i]
        if length:
            falls, previous = falls + (j[start] <= previous), j[start + length - 1]
            longest, widest = max(longest, length), max(widest, previous - j[start])
            pairs += min(length, 1 << 26) * (min(length, 1 << 26) + 1)
    found.longest_row, found.bandwidth = longest, widest
    found.pairs += 0.5 * pairs
    return falls


cdef void scan_square_rows(
    Findings* found, double* out, const int64_t* offsets, const column_t* j, const floating* v,
    Py_ssize_t lo, Py_ssize_t hi,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t k, diagonal, reach = found.reach, bandwidth = found.half_bandwidth
    cdef uint64_t term, asymmetry = 0
    cdef double row_sum, magnitude = found.magnitude
    for i in range(lo, hi):
        if <size_t> i % STRIP == 0:
            found.reaches, reach = found.reaches + <double> reach * reach, 0
        if offsets[i + 1] == offsets[i]:
            continue
        reach = max(reach, i - j[offsets[i]])
        bandwidth = max(bandwidth, reach, j[offsets[i + 1] - 1] - i)
        row_sum, diagonal = 0.0, -1
        for k in range(offsets[i], offsets[i + 1]):
            row_sum += fabs(v[k])
            if j[k] == i:
                diagonal = k
            else:  # the terms of a_ij and a_ji cancel when the two are equal
                term = scrambled(v[k], i, j[k])
                asymmetry += term if j[k] > i else -term
        out[i], magnitude = v[diagonal] if diagonal >= 0 else 0, magnitude + row_sum
    found.reach, found.half_bandwidth, found.magnitude = reach, bandwidth, magnitude
    found.asymmetry += asymmetry


cdef void scan_rows(Job* job, int part, const column_t* j, const floating* v) noexcept nogil:
    cdef Findings found
    cdef const int64_t* offsets = job.offsets
    cdef Py_ssize_t lo = job.bounds[part], hi
    cdef double* sums = job.out + part * (job.cols + MARGIN)  # unless the matrix is square
    cdef int64_t descents
    memset(&found, 0, sizeof(found))
    while lo < job.bounds[part + 1]:
        hi, descents = min(lo + 256, job.bounds[part + 1]), 0
        if not columns_are_valid(j, offsets[lo], offsets[hi], job.cols, &descents):
            found.out_of_range = True
            break
        found.unsorted |= descents != measure_rows(&found, offsets, j, lo, hi)
        if job.out != NULL and job.square:
            scan_square_rows(&found, job.out, offsets, j, v, lo, hi)
        elif job.out != NULL and not found.unsorted:
            add_squares(&found, sums, j, v, offsets[lo], offsets[hi])
        lo = hi
    found.reaches += <double> found.reach * found.reach
    job.findings[part] = found


cdef void scan_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    if job.long_columns and job.single_values:
        scan_rows(job, part, <const int64_t*> job.columns, <const float*> job.values)
    elif job.long_columns:
        scan_rows(job, part, <const int64_t*> job.columns, <const double*> job.values)
    elif job.single_values:
        scan_rows(job, part, <const int32_t*> job.columns, <const float*> job.values)
    else:
        scan_rows(job, part, <const int32_t*> job.columns, <const double*> job.values)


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
        run_parts(scan_part, job, parts)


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
