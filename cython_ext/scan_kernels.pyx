"""One part of the pass that checks a CSR matrix; `scan` says what is found."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.math cimport NAN, fabs
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from .arrays cimport column_t, prefetch
from .hashing cimport GOLDEN_STEP, mixed
from .kernel_calls cimport STRIP
from .parallel cimport MARGIN
from .relay cimport Leg, LegTask, is_first, is_last, stretch
from .scan_calls cimport Findings, Job
from .scatter cimport finish_loads

cdef enum:
    READ_AHEAD = 256  # entries

cdef double TINY_SQUARE = 1e-200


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


cdef void note_extremes(Findings* found, const floating* v, int64_t lo, int64_t hi) noexcept nogil:
    """The first loop is the cheaper, and seldom finds anything new."""
    cdef double square, is_new = 0.0, largest = found.largest_square
    cdef double tiny = 0.0 if found.has_tiny else TINY_SQUARE
    cdef double known = 0.0 if found.may_have_empty_rows else NAN  # zeros are then no news
    cdef int64_t k
    for k in range(lo, hi):
        square = <double> v[k] * v[k]
        is_new = 1.0 if (square > largest) | ((square < tiny) & (v[k] != known)) else is_new
    for k in range(lo, hi if is_new else lo):
        square = <double> v[k] * v[k]
        found.has_tiny |= square < tiny and v[k] != 0
        found.may_have_empty_rows |= square < tiny
        largest = max(largest, square)
    found.largest_square = largest


cdef void add_squares(
    double* out, const column_t* j, const floating* v, int64_t k, int64_t end
) noexcept nogil:
    """Columns are read in groups; scatter.pxd says why."""
    cdef Py_ssize_t[8] columns
    cdef int64_t i, size = end - k
    while k + 8 <= end:
        prefetch(v + k + READ_AHEAD)
        prefetch(j + k + size)
        for i in range(8):
            columns[i] = j[k + i]
        finish_loads()
        for i in range(8):
            out[columns[i]] += <double> v[k + i] * v[k + i]
        k += 8
    for k in range(k, end):
        out[j[k]] += <double> v[k] * v[k]


cdef int64_t measure_rows(
    Findings* found, const int64_t* offsets, const column_t* j, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Returns how many rows start no later than the entry before them, which is no disorder."""
    cdef int64_t start, length = offsets[lo + 1] - offsets[lo], varies = 0
    cdef int64_t falls = 0, pairs = 0, previous = -1
    cdef int64_t longest = found.longest_row, widest = found.bandwidth
    cdef Py_ssize_t i
    for i in range(lo, hi):
        varies |= (offsets[i + 1] - offsets[i]) ^ length
    if not varies and 0 < length < 1 << 26:
        j, longest, pairs = j + offsets[lo], max(longest, length), (hi - lo) * length * (length + 1)
        for _ in range(lo, hi):
            falls, previous = falls + (j[0] <= previous), j[length - 1]
            widest, j = max(widest, previous - j[0]), j + length
        lo = hi
    for i in range(lo, hi):
        start, length = offsets[i], offsets[i + 1] - offsets[i]
        if length:
            falls, previous = falls + (j[start] <= previous), j[start + length - 1]
            longest, widest = max(longest, length), max(widest, previous - j[start])
            pairs += min(length, 1 << 26) * (min(length, 1 << 26) + 1)
        else:
            found.may_have_empty_rows = True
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
        prefetch(v + offsets[i] + READ_AHEAD)
        prefetch(j + offsets[i] + offsets[hi] - offsets[lo])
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


cdef void scan_rows(Job* job, Leg leg, const column_t* j, const floating* v) noexcept nogil:
    cdef Findings found = job.findings[leg.part]
    cdef const int64_t* offsets = job.offsets
    cdef Py_ssize_t lo, hi, end
    cdef double* sums = job.out + leg.part * (job.cols + MARGIN)  # unless the matrix is square
    cdef int64_t descents
    if is_first(leg):
        memset(&found, 0, sizeof(found))
    lo, end = stretch(leg, job.bounds[leg.part], job.bounds[leg.part + 1], 256)
    while lo < end and not found.out_of_range:
        hi, descents = min(lo + 256, end), 0
        if not columns_are_valid(j, offsets[lo], offsets[hi], job.cols, &descents):
            found.out_of_range = True
            break
        found.unsorted |= descents != measure_rows(&found, offsets, j, lo, hi)
        if job.out != NULL and job.square:
            scan_square_rows(&found, job.out, offsets, j, v, lo, hi)
        elif job.out != NULL and not found.unsorted:
            add_squares(sums, j, v, offsets[lo], offsets[hi])
            note_extremes(&found, v, offsets[lo], offsets[hi])
        lo = hi
    if is_last(leg):
        found.reaches += <double> found.reach * found.reach
    job.findings[leg.part] = found


cdef void scan_leg(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    if job.long_columns and job.single_values:
        scan_rows(job, leg, <const int64_t*> job.columns, <const float*> job.values)
    elif job.long_columns:
        scan_rows(job, leg, <const int64_t*> job.columns, <const double*> job.values)
    elif job.single_values:
        scan_rows(job, leg, <const int32_t*> job.columns, <const float*> job.values)
    else:
        scan_rows(job, leg, <const int32_t*> job.columns, <const double*> job.values)


cdef LegTask kernel = scan_leg
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
