"""Finds columns that lie within the rows of another, as a level's slopes lie within its dummy.

A column's first and last rows stand for all its rows. A wrong guess costs only some efficiency.
"""

from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t
from libc.string cimport memset

from .arrays cimport Compressed, address, ints, keep, new_ints, view
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows

cdef enum:
    LONGEST_ROW = 512  # longer ones, and those of one entry, say nothing of a column's company
    LONGER_BY = 4  # times, at the most, than a column within it
    DENSE_FROM = 20  # one in so many rows
    WHOLE_FROM = 4  # columns in the same rows, which then join none that is clearly longer

cdef double CLEARLY_LONGER = 1.4

cdef struct Extent:
    int32_t first, last, count

cdef struct Job:
    Compressed A
    Extent* extents  # for each part and column
    const int32_t* leaders
    const uint8_t* may_win  # this and the next for each leader
    uint8_t* is_outdone
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void measure_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Compressed A = job.A
    cdef Extent* extents = job.extents + part * (A.cols + MARGIN)
    cdef Extent* extent
    cdef int64_t k, row
    memset(extents, 0, A.cols * sizeof(Extent))
    for row in range(job.bounds[part], job.bounds[part + 1]):
        if 1 < A.offsets[row + 1] - A.offsets[row] <= LONGEST_ROW:
            for k in range(A.offsets[row], A.offsets[row + 1]):
                extent = extents + A.columns[k]
                if extent.count == 0:
                    extent.first = row
                extent.last, extent.count = row, extent.count + 1


cdef void join_parts(const Job* job, int parts) noexcept nogil:
    cdef Extent* whole
    cdef Extent later
    cdef Py_ssize_t part, column
    for part in range(1, parts):
        for column in range(job.A.cols):
            whole, later = job.extents + column, job.extents[part * (job.A.cols + MARGIN) + column]
            if later.count:
                whole.first = whole.first if whole.count else later.first
                whole.last, whole.count = later.last, whole.count + later.count


cdef bint has_peer(const Job* job, int32_t column, int32_t row) noexcept nogil:
    """Whether another column in the row is about as long."""
    cdef double own = job.extents[column].count, other
    cdef int64_t k
    for k in range(job.A.offsets[row], job.A.offsets[row + 1]):
        other = job.extents[job.A.columns[k]].count
        if job.A.columns[k] != column and max(own, other) < CLEARLY_LONGER * min(own, other):
            return True
    return False


cdef int32_t host_of(const Job* job, int32_t column) noexcept nogil:
    """The longest column that holds it, and the first of those; perhaps itself.

    A few columns of about one length join only three or more longer ones, as two of a camera's
    parameters may. A worker's do not join a small firm's.
    """
    cdef const Compressed* A = &job.A
    cdef Extent own = job.extents[column]
    cdef int32_t j, count, host = column, near_host = column, twins = 0, hosts = 0
    cdef int32_t longest = own.count - 1, longest_near = longest
    cdef int64_t k, at, end
    if own.count == 0:
        return column
    at, end = A.offsets[own.last], A.offsets[own.last + 1]
    for k in range(A.offsets[own.first], A.offsets[own.first + 1]):
        j = A.columns[k]
        while at + 1 < end and A.columns[at] < j:
            at += 1
        if A.columns[at] != j:
            continue
        count = job.extents[j].count
        if longest < count <= LONGER_BY * <int64_t> own.count:
            host, longest, hosts = j, count, 0
        if longest_near < count < CLEARLY_LONGER * own.count:
            near_host, longest_near = j, count
        twins, hosts = twins + (count == own.count), hosts + (count == longest)
    if host == near_host or twins >= WHOLE_FROM:
        return near_host
    if hosts < 3 and (has_peer(job, column, own.first) or has_peer(job, column, own.last)):
        return near_host
    return host


cdef int size_if_shortest(const Job* job, int32_t host, int most) noexcept nogil:
    """Of the host's group, if all else in its first and last rows is clearly longer; or 0."""
    cdef Extent own = job.extents[host]
    cdef int32_t[2] rows = [own.first, own.last]
    cdef int end, size, largest = 0
    cdef int64_t k
    for end in range(2 if own.count else 0):
        size = 0
        for k in range(job.A.offsets[rows[end]], job.A.offsets[rows[end] + 1]):
            if job.extents[job.A.columns[k]].count < CLEARLY_LONGER * own.count:
                size += 1
                if size > most or host_of(job, job.A.columns[k]) != host:
                    return 0
        largest = max(largest, size)
    return largest


cdef void outdo_part(void* context, int part) noexcept nogil:
    """In each row, the shortest group outdoes the others. Parts only ever write the same value."""
    cdef const Job* job = <const Job*> context
    cdef Compressed A = job.A
    cdef int64_t k, row, rank, best
    cdef int32_t leader
    for row in range(job.bounds[part], job.bounds[part + 1]):
        best = INT64_MAX
        for k in range(A.offsets[row], A.offsets[row + 1]):
            leader = job.leaders[A.columns[k]]
            rank = (<int64_t> job.extents[leader].count << 32) + leader
            best = min(best, rank if job.may_win[leader] else INT64_MAX)
        for k in range(A.offsets[row], A.offsets[row + 1]):
            leader = job.leaders[A.columns[k]]
            if leader != <int32_t> best and not job.is_outdone[leader]:
                job.is_outdone[leader] = True


cdef class Nesting:
    """Of a matrix with sorted rows."""

    cdef Job job
    cdef list owned
    cdef int parts

    def __init__(self, matrix, int threads):
        cdef Job* job = &self.job
        job.A, self.owned = view(matrix), [matrix]
        cdef int64_t work = job.A.offsets[job.A.rows]
        cdef int parts = max(1, min(parts_for(work, threads), work // (3 * job.A.cols + 1)))
        job.extents = <Extent*> keep(self.owned, parts * (job.A.cols + MARGIN) * sizeof(Extent))
        with nogil:
            split_rows(job.A.offsets, job.A.rows, parts, job.bounds)
            run_parts(measure_part, job, parts)
            join_parts(job, parts)
        self.parts = parts

    def host(self, int32_t column):
        return host_of(&self.job, column)

    def size_if_shortest(self, int32_t host, int most):
        return size_if_shortest(&self.job, host, most)

    def reach(self, int32_t host):
        """How far apart the longer columns in its first and last rows lie, if not dense."""
        cdef const Compressed* A = &self.job.A
        cdef Extent own = self.job.extents[host]
        cdef int64_t k, row, count, first = A.cols, last = 0
        for row in (own.first, own.last):
            for k in range(A.offsets[row], A.offsets[row + 1]):
                count = self.job.extents[A.columns[k]].count
                if CLEARLY_LONGER * own.count <= count < A.rows // DENSE_FROM:
                    first, last = min(first, A.columns[k]), max(last, A.columns[k])
        return max(last - first, 0)

    def leaders(self):
        """For each column, the one at which its chain of hosts ends."""
        found = new_ints(self.job.A.cols)
        cdef int32_t* leaders = ints(found)
        cdef int32_t column
        with nogil:
            for column in range(self.job.A.cols):
                leaders[column] = host_of(&self.job, column)
            for column in range(self.job.A.cols):
                while leaders[column] != leaders[leaders[column]]:
                    leaders[column] = leaders[leaders[column]]
        return found

    def in_shortest_groups(self, leaders, may_win):
        """Whether each column's group is the shortest in all its rows, among those whose leaders
        `may_win`. No row has two such."""
        is_outdone, self.job.may_win = ~may_win, <const uint8_t*> address(may_win)
        self.job.leaders, self.job.is_outdone = ints(leaders), <uint8_t*> address(is_outdone)
        with nogil:
            run_parts(outdo_part, &self.job, self.parts)
        return ~is_outdone[leaders]

    def counts(self):
        """Of each column's entries, in the rows that matter here."""
        found = new_ints(self.job.A.cols)
        cdef Py_ssize_t column
        for column in range(self.job.A.cols):
            ints(found)[column] = self.job.extents[column].count
        return found
