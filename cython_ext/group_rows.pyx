"""Sorts A's rows by their *level*: the group of columns, of which no row has two, that they touch.

Each level's own columns are orthonormalised by Gram-Schmidt, twice and with pivoting.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from .arrays cimport doubles, fetch_later_rows, ints, keep, view
from .parallel cimport MAX_PARTS, parts_for, run_parts, split_rows

cdef enum:
    LOOSE_ROWS = 1024  # Those without a level are grouped by their place, in runs this long.

# Singular values of a level's unit columns. Below the first is rounding error; directions below the
# second are left out.
cdef double NULL_BELOW = 1e-12, USED_FROM = 1e-7

cdef struct Job:
    Compressed A
    GroupTable* table
    const int32_t* numbers  # of A's columns in B; for a member, -1 less its place among them
    const int32_t* level_of_member
    Py_ssize_t first_loose
    const double* squares  # of each member's column, with its damping
    const double* damping  # squared
    int32_t* level_of_row
    int32_t* lengths  # of A's rows in B
    int32_t* order
    double[MAX_PARTS] least
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void measure_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Compressed A = job.A
    cdef int64_t i, k
    cdef int32_t number, lowest, length
    for i in range(job.bounds[part], job.bounds[part + 1]):
        lowest = length = 0
        for k in range(A.offsets[i], A.offsets[i + 1]):
            number = job.numbers[A.columns[k]]
            lowest, length = min(lowest, number), length + (number >= 0)
        job.lengths[i] = length
        if lowest:
            job.level_of_row[i] = job.level_of_member[-1 - lowest]
        else:
            job.level_of_row[i] = job.first_loose + i // LOOSE_ROWS


cdef void sort_rows(const Job* job, int64_t* places) noexcept nogil:
    """`places` has a zero for each level, and is left with the entries of B before it."""
    cdef Level* levels = job.table.levels
    cdef int64_t* offsets = job.table.B.offsets
    cdef Py_ssize_t i, level
    for i in range(job.A.rows):
        places[job.level_of_row[i]] += 1
    for level in range(job.table.count):
        levels[level + 1].row, places[level] = levels[level].row + places[level], levels[level].row
        levels[level + 1].basis = levels[level].basis + members_of(levels + level) * (
            rows_of(levels + level) + members_of(levels + level)
        )
    for i in range(job.A.rows):
        job.order[places[job.level_of_row[i]]] = i
        places[job.level_of_row[i]] += 1
    offsets[0] = 0
    for i in range(job.A.rows):
        offsets[i + 1] = offsets[i] + job.lengths[job.order[i]]
    for level in range(job.table.count + 1):
        places[level] = offsets[levels[level].row]


cdef inline double weighed(
    const double* u, const double* v, const double* weights, Py_ssize_t count
) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        total += u[i] * v[i] * (weights[i] if weights else 1.0)
    return total


cdef double orthonormalise(const Job* job, const Level* level) noexcept nogil:
    """Returns the least singular value that is neither zero nor held by the damping."""
    cdef Py_ssize_t rows = rows_of(level), size = members_of(level), stride = rows + size
    cdef double* basis = job.table.bases + level.basis
    cdef const double* damping = job.damping + level.member
    cdef double* v
    cdef double* other
    cdef double image, held, length, longest, factor, least = INFINITY
    cdef Py_ssize_t step, c, i, best
    for c in range(size):
        v, length = basis + c * stride, job.squares[level.member + c]
        v[rows + c], factor = 1.0, 1 / sqrt(length) if length else 0.0
        for i in range(stride):
            v[i] *= factor
    for step in range(size):
        best, longest = step, 0.0
        for c in range(step, size if 0 < step < size - 1 else 0):
            v = basis + c * stride
            length = weighed(v, v, NULL, rows) + weighed(v + rows, v + rows, damping, size)
            if length > longest:
                best, longest = c, length
        v, other = basis + step * stride, basis + best * stride
        for i in range(stride if best != step else 0):
            v[i], other[i] = other[i], v[i]
        for c in range(step):
            remove(v, basis + c * stride, damping, rows, size)
        image, held = weighed(v, v, NULL, rows), weighed(v + rows, v + rows, damping, size)
        length = weighed(v + rows, v + rows, job.squares + level.member, size)
        if image > max(NULL_BELOW * NULL_BELOW * length, held):
            least = min(least, sqrt(image / length))
        factor = 1 / sqrt(image + held) if image + held > USED_FROM * USED_FROM * length else 0.0
        for i in range(stride):
            v[i] *= factor
        for c in range(step + 1, size):
            remove(basis + c * stride, v, damping, rows, size)
    return least


cdef inline void remove(
    double* v, const double* unit, const double* damping, Py_ssize_t rows, Py_ssize_t size
) noexcept nogil:
    cdef double share = weighed(v, unit, NULL, rows) + weighed(v + rows, unit + rows, damping, size)
    cdef Py_ssize_t i
    for i in range(rows + size):
        v[i] -= share * unit[i]


cdef void place_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Compressed A = job.A, B = job.table.B
    cdef const Level* level
    cdef double* basis
    cdef int64_t index, i, k, at, stride
    cdef int32_t number
    cdef double least = INFINITY
    for index in range(job.bounds[part], job.bounds[part + 1]):
        level = job.table.levels + index
        basis, stride = job.table.bases + level.basis, rows_of(level) + members_of(level)
        memset(basis, 0, (level[1].basis - level.basis) * sizeof(double))
        for i in range(level.row, level[1].row):
            fetch_later_rows(&A, job.order, i, True)
            at = B.offsets[i]
            for k in range(A.offsets[job.order[i]], A.offsets[job.order[i] + 1]):
                number = job.numbers[A.columns[k]]
                if number >= 0:
                    B.columns[at], B.values[at] = number, A.values[k]
                    at += 1
                else:
                    basis[(-1 - number - level.member) * stride + i - level.row] = A.values[k]
        least = min(least, orthonormalise(job, level))
    job.least[part] = least


cdef class GroupRows:
    """The members of a level are consecutive. `numbers` has the place of each of A's columns in B,
    or for a member -1 less its own place. `squares` and the squared `damping` are the members'."""

    def __init__(self, matrix, numbers, level_of_member, squares, damping, int threads):
        cdef Job job
        cdef GroupTable* table = &self.table
        cdef Py_ssize_t k, rows = matrix.shape[0], members = len(level_of_member)
        cdef int parts = parts_for(matrix.nnz, threads)
        job.A, job.table, job.numbers = view(matrix), table, ints(numbers)
        job.level_of_member = ints(level_of_member)
        job.first_loose = job.level_of_member[members - 1] + 1
        job.squares, job.damping = doubles(squares), doubles(damping)
        self.owned, scratch = [], []
        job.level_of_row = <int32_t*> keep(scratch, 12 * rows)
        job.lengths, job.order = job.level_of_row + rows, job.level_of_row + 2 * rows
        table.count = job.first_loose + rows // LOOSE_ROWS + 1
        table.levels = <Level*> keep(self.owned, (table.count + 1) * sizeof(Level), True)
        table.B.rows, table.B.cols = rows, job.A.cols - members
        table.B.offsets = <int64_t*> keep(self.owned, 8 * (rows + 1))
        self.entries_before = <int64_t*> keep(self.owned, 8 * (table.count + 1), True)
        with nogil:
            for k in range(members):
                table.levels[job.level_of_member[k] + 1].member = k + 1
            for k in range(job.first_loose, table.count):
                table.levels[k + 1].member = members
            split_rows(job.A.offsets, rows, parts, job.bounds)
            run_parts(measure_part, &job, parts)
            sort_rows(&job, self.entries_before)
        table.B.columns = <int32_t*> keep(self.owned, 4 * table.B.offsets[rows])
        table.B.values = <double*> keep(self.owned, 8 * table.B.offsets[rows])
        table.bases = <double*> keep(self.owned, 8 * table.levels[table.count].basis)
        with nogil:
            split_rows(self.entries_before, table.count, parts, job.bounds)
            run_parts(place_part, &job, parts)
        self.least_singular_value = min([job.least[k] for k in range(parts)])
        for k in range(table.count):
            self.longest_level = max(self.longest_level, rows_of(table.levels + k))
            self.most_members = max(self.most_members, members_of(table.levels + k))
