"""The normal matrix of [E B] once the groups of columns E are eliminated: B'(I - Q Q')B.

Q is an orthonormal basis of each level's columns, so that a product reads B's rows once.
"""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .arrays cimport Compressed, address, doubles, fetch, keep, new_doubles, prefetch
from .group_rows cimport MOST_MEMBERS, GroupRows, GroupTable, Level, members_of, rows_of
from .kernel_calls cimport Sums
from .operators cimport Operator
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows
from .scatter cimport disguise, subtract_at
from .vectors cimport Space, checked, dot, new_vector, sum_buffers

cdef enum Task:
    PRODUCT  # z = B'(I - Q Q')B x
    FIT      # the members e that cancel the most of B x
    REDUCE   # the members e = (E'E)^-1 g, and z = B'E e

cdef enum:
    READ_AHEAD = 256  # entries
    LONGEST_UNROLLED = 10

cdef struct Job:
    GroupTable table
    Task task
    const double* x  # or g
    double* e
    Py_ssize_t scratch_size
    double* scratch  # this and the next for each part
    double* z
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef inline double treat_row(
    const int32_t* j, const double* v, int count, bint gathers, const double* x, double t,
    double* z
) noexcept nogil:
    """Its product with x if it `gathers`, or else z += t times it. `count` should be a literal."""
    cdef Py_ssize_t[LONGEST_UNROLLED] columns
    cdef double[2] sums = [-0.0, -0.0]
    cdef int k
    for k in range(count):  # places are read in groups; scatter.pxd says why
        columns[k] = j[k]
    for k in range(count):
        disguise(columns[k])
        if gathers:
            sums[k % 2] += v[k] * x[columns[k]]
        else:
            z[columns[k]] += t * v[k]
    return sums[0] + sums[1]


cdef inline Py_ssize_t treat_like_rows(
    const Compressed* B, Py_ssize_t i, Py_ssize_t end, int count, bint gathers, const double* x,
    double* t, double* z,
) noexcept nogil:
    """From row i on, while they have `count` entries. Returns the first that is left."""
    cdef const int64_t* offsets = B.offsets
    cdef int64_t k = offsets[i]
    cdef const int32_t* j = B.columns
    cdef const double* v = B.values
    while i < end and offsets[i + 1] == k + count:
        if gathers:
            t[i] = treat_row(j + k, v + k, count, True, x, 0.0, NULL)
            prefetch(j + k + READ_AHEAD)
            fetch(v + k + READ_AHEAD, 8 * count)
        else:
            treat_row(j + k, v + k, count, False, NULL, t[i], z)
        i, k = i + 1, k + count
    return i


cdef inline void treat_rows(
    const Compressed* B, const Level* level, bint gathers, const double* x, double* t, double* z
) noexcept nogil:
    """t = B x for one level, or else z += B't."""
    cdef Py_ssize_t i = level.row, end = level[1].row
    cdef int64_t k, count
    t -= i
    while i < end:
        count = B.offsets[i + 1] - B.offsets[i]
        if count == 0:
            i = treat_like_rows(B, i, end, 0, gathers, x, t, z)
        elif count == 1:
            i = treat_like_rows(B, i, end, 1, gathers, x, t, z)
        elif count == 2:
            i = treat_like_rows(B, i, end, 2, gathers, x, t, z)
        elif count == 3:
            i = treat_like_rows(B, i, end, 3, gathers, x, t, z)
        elif count == 4:
            i = treat_like_rows(B, i, end, 4, gathers, x, t, z)
        elif count == 5:
            i = treat_like_rows(B, i, end, 5, gathers, x, t, z)
        elif count == 6:
            i = treat_like_rows(B, i, end, 6, gathers, x, t, z)
        elif count == 7:
            i = treat_like_rows(B, i, end, 7, gathers, x, t, z)
        elif count == 8:
            i = treat_like_rows(B, i, end, 8, gathers, x, t, z)
        elif count == 9:
            i = treat_like_rows(B, i, end, 9, gathers, x, t, z)
        elif count == 10:
            i = treat_like_rows(B, i, end, 10, gathers, x, t, z)
        elif gathers:
            t[i] = 0.0
            for k in range(B.offsets[i], B.offsets[i + 1]):
                t[i] += B.values[k] * x[B.columns[k]]
            i += 1
        else:
            subtract_at(z, B.columns + B.offsets[i], count, -t[i], B.values + B.offsets[i])
            i += 1


cdef void gather(
    const Compressed* B, const Level* level, const double* x, double* t
) noexcept nogil:
    treat_rows(B, level, True, x, t, NULL)


cdef void scatter(const Compressed* B, const Level* level, double* t, double* z) noexcept nogil:
    treat_rows(B, level, False, NULL, t, z)


cdef inline void find_shares(
    const double* q, Py_ssize_t rows, Py_ssize_t size, const double* t, double* shares
) noexcept nogil:
    """-Q't, for a level's bases q."""
    cdef Py_ssize_t i, c
    for c in range(size):
        shares[c] = 0.0
    for i in range(rows):
        for c in range(size):
            shares[c] -= q[c * (rows + size) + i] * t[i]


cdef inline void add_shares(
    const double* q, Py_ssize_t rows, Py_ssize_t size, const double* shares, double* t
) noexcept nogil:
    cdef Py_ssize_t i, c
    cdef double total
    for i in range(rows):
        total = t[i]
        for c in range(size):
            total += q[c * (rows + size) + i] * shares[c]
        t[i] = total


cdef inline void project(const double* q, Py_ssize_t rows, int size, double* t) noexcept nogil:
    """t -= Q Q't. With a literal size, the shares stay in registers."""
    cdef double[MOST_MEMBERS] shares
    find_shares(q, rows, size, t, shares)
    add_shares(q, rows, size, shares, t)


cdef void multiply(const Job* job, const Level* level, double* t, double* z) noexcept nogil:
    cdef const double* q = job.table.bases + level.basis
    cdef Py_ssize_t rows = rows_of(level), size = members_of(level)
    fetch(q + READ_AHEAD, 8 * min(level[1].basis - level.basis, <int64_t> READ_AHEAD))
    gather(&job.table.B, level, job.x, t)
    if size == 1:
        project(q, rows, 1, t)
    elif size == 2:
        project(q, rows, 2, t)
    elif size == 3:
        project(q, rows, 3, t)
    elif size == 4:
        project(q, rows, 4, t)
    elif size == 5:
        project(q, rows, 5, t)
    elif size == 6:
        project(q, rows, 6, t)
    elif size:
        project(q, rows, size, t)
    scatter(&job.table.B, level, t, z)


cdef void find_members(const Job* job, const Level* level, double* t, double* z) noexcept nogil:
    cdef double[MOST_MEMBERS] shares
    cdef const double* q = job.table.bases + level.basis
    cdef Py_ssize_t c, k, rows = rows_of(level), size = members_of(level)
    if job.task == FIT:
        gather(&job.table.B, level, job.x, t)
        find_shares(q, rows, size, t, shares)
    else:
        for c in range(size):
            shares[c] = 0.0
            for k in range(size):
                shares[c] += q[c * (rows + size) + rows + k] * job.x[level.member + k]
        memset(t, 0, rows * sizeof(double))
        add_shares(q, rows, size, shares, t)
        scatter(&job.table.B, level, t, z)
    for c in range(size):
        for k in range(size):
            job.e[level.member + k] += shares[c] * q[c * (rows + size) + rows + k]


cdef void run_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef double* z = job.z + part * (job.table.B.cols + MARGIN)
    cdef double* t = job.scratch + part * job.scratch_size
    cdef Py_ssize_t index
    memset(z, 0, job.table.B.cols * sizeof(double))
    for index in range(job.bounds[part], job.bounds[part + 1]):
        if job.task == PRODUCT:
            multiply(job, job.table.levels + index, t, z)
        else:
            find_members(job, job.table.levels + index, t, z)


cdef class AbsorbedGroups(Operator):
    """Serves a = 1 and b = 0 only. Vectors of members are in the order of the table."""

    cdef Job job
    cdef int parts
    cdef Py_ssize_t members
    cdef list owned

    def __init__(self, GroupRows rows not None, int threads):
        cdef Job* job = &self.job
        job.table, self.owned = rows.table, [rows]
        cdef Py_ssize_t cols = job.table.B.cols, size = rows.entries_before[job.table.count]
        super().__init__(cols, cols, threads, False)
        self.parts = max(1, min(parts_for(size, threads), size // (cols + 1)))
        self.members = job.table.levels[job.table.count].member
        job.scratch_size = rows.longest_level + MARGIN
        job.scratch = <double*> keep(self.owned, 8 * self.parts * job.scratch_size)
        job.z = <double*> keep(self.owned, 8 * self.parts * (cols + MARGIN))
        split_rows(rows.entries_before, job.table.count, self.parts, job.bounds)

    cdef void run(self, Task task, void* z, const void* x) noexcept nogil:
        self.job.task, self.job.x = task, <const double*> x
        run_parts(run_part, &self.job, self.parts)
        if z != NULL:
            sum_buffers(self.domain(False), z, self.job.z, self.cols + MARGIN, self.parts)

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        self.run(PRODUCT, y, x)
        sums.dot = dot(self.domain(False), x, NULL, y)
        return 0

    cdef object members_from(self, Task task, void* z, const void* x):
        e = new_doubles(self.members, True)
        self.job.e = doubles(e)
        with nogil:
            self.run(task, z, x)
        return e

    def reduce(self, gradient):
        """e = (E'E)^-1 gradient, and B'E e."""
        cdef const void* g = checked(gradient, Space(self.members, 1, False))
        z = new_vector(self.domain(False))
        return self.members_from(REDUCE, address(z), g), z

    def fit(self, x):
        """-(E'E)^-1 E'B x: the members that cancel the most of B x."""
        return self.members_from(FIT, NULL, checked(x, self.domain(False)))
