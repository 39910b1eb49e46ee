"""The diagonal blocks of A'A for small groups of columns, and their Gram-Schmidt bases."""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .arrays cimport Compressed, doubles, ints, keep, longs, new_doubles, new_ints, new_longs, view
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows

cdef struct Job:
    Compressed A
    const Member* members  # for each column
    Py_ssize_t member_count, stride
    double* room  # for each part: one row's values by their places, then the products
    Py_ssize_t[MAX_PARTS + 1] bounds

cdef struct Basis:  # of one group, whose columns have been scaled to unit length
    int size
    int[LARGEST_GROUP] order
    double[LARGEST_GROUP][LARGEST_GROUP] gram, vectors
    double[LARGEST_GROUP] squares  # of the vectors
    double[LARGEST_GROUP] least    # the smallest pivot that was divided by before each


cdef void sum_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Compressed A = job.A
    cdef double* row = job.room + part * job.stride
    cdef double* products = row + job.member_count + 1
    cdef int64_t i, k
    memset(row, 0, job.stride * sizeof(double))
    for i in range(job.bounds[part], job.bounds[part + 1]):
        k = A.offsets[i]
        add_products(products, job.members, row, A.columns + k, A.values + k, A.offsets[i + 1] - k)


cdef void orthogonalise(Basis* B, double certain) noexcept nogil:
    """The leader comes first, then always the longest remainder. `gram` is left with the pivots
    on its diagonal; one below `certain` times its vector's squares is not divided by."""
    cdef int step, i, j, k, pivot
    cdef double share, least = 1.0
    for i in range(B.size):
        B.order[i] = i
        for j in range(B.size):
            B.vectors[i][j] = i == j
    for step in range(B.size):
        for k in range(step + 1, B.size if step else 0):
            if B.gram[B.order[k]][B.order[k]] > B.gram[B.order[step]][B.order[step]]:
                B.order[step], B.order[k] = B.order[k], B.order[step]
        pivot = B.order[step]
        B.squares[pivot], B.least[pivot] = 0.0, least
        for j in range(B.size):
            B.squares[pivot] += B.vectors[pivot][j] * B.vectors[pivot][j]
        if not B.gram[pivot][pivot] > certain * B.squares[pivot]:
            continue
        least = min(least, B.gram[pivot][pivot] / B.squares[pivot])
        for k in range(step + 1, B.size):
            i = B.order[k]
            share = B.gram[i][pivot] / B.gram[pivot][pivot]
            for j in range(B.size):
                B.vectors[i][j] -= share * B.vectors[pivot][j]
                B.gram[i][j] -= share * B.gram[pivot][j]


cdef void load(
    Groups groups, Basis* B, double* scale, Py_ssize_t first, const double* products,
    const double* diagonal, const double* squares,
) noexcept nogil:
    cdef const int32_t* columns = groups.columns + first
    cdef int i, j
    B.size = 1
    while first + B.size < groups.member_count and groups.members[columns[B.size]].rank:
        B.size += 1
    for i in range(B.size):
        scale[i] = 1 / sqrt(squares[columns[i]]) if squares[columns[i]] > 0 else 1.0
        B.gram[i][i] = diagonal[columns[i]] * scale[i] * scale[i]
        for j in range(i):
            B.gram[i][j] = products[groups.members[columns[i]].products + j] * scale[i] * scale[j]
            B.gram[j][i] = B.gram[i][j]


cdef class Groups:
    """Each is a leader and the columns that name it, as far as there is room: its `followers`."""

    def __init__(self, leader_array):
        cdef const int32_t* leaders = ints(leader_array)
        cdef Py_ssize_t cols = len(leader_array), j, place = 0, count = 0
        cdef Member* leader
        self.owned = []
        cdef Member* members = <Member*> keep(self.owned, cols * sizeof(Member), True)
        cdef int32_t* sizes = <int32_t*> keep(self.owned, 4 * cols, True)
        self.members, self.columns = members, <int32_t*> keep(self.owned, 4 * cols)
        for j in range(cols):
            if leaders[j] != j and sizes[leaders[j]] < LARGEST_GROUP - 1:
                sizes[leaders[j]] += 1
                members[j].rank, count = sizes[leaders[j]], count + 1
        for j in range(cols):
            if sizes[j]:
                members[j].first, members[j].products = place, self.product_count
                self.columns[place], place = j, place + 1 + sizes[j]
                self.product_count += sizes[j] * (sizes[j] + 1) // 2
        self.member_count = place
        for j in range(cols):
            if members[j].rank:
                leader = members + leaders[j]
                members[j].first = leader.first
                members[j].products = leader.products + members[j].rank * (members[j].rank - 1) // 2
                self.columns[leader.first + members[j].rank] = j
            elif not sizes[j]:
                members[j].first = place  # a spare one
        self.followers, count = new_ints(count), 0
        for place in range(self.member_count):
            if members[self.columns[place]].rank:
                ints(self.followers)[count], count = self.columns[place], count + 1

    def products(self, matrix, places, int threads):
        """Of each follower with those before it in its group. `places` says which of our columns
        each of the matrix's is, or -1."""
        cdef Job job
        cdef const int32_t* own = ints(places)
        cdef Py_ssize_t j
        job.A, job.member_count, scratch = view(matrix), self.member_count, []
        cdef Member* members = <Member*> keep(scratch, job.A.cols * sizeof(Member))
        for j in range(job.A.cols):
            members[j] = Member(job.member_count, 0, 0) if own[j] < 0 else self.members[own[j]]
        job.members = members
        job.stride = self.member_count + 1 + self.product_count + MARGIN
        cdef int64_t work = job.A.offsets[job.A.rows]
        cdef int parts = max(1, min(parts_for(work, threads), work // job.stride))
        room = new_doubles(parts * job.stride)
        job.room = doubles(room)
        with nogil:
            split_rows(job.A.offsets, job.A.rows, parts, job.bounds)
            run_parts(sum_part, &job, parts)
        return room.reshape(parts, -1)[:, self.member_count + 1 : job.stride - MARGIN].sum(axis=0)

    def bases(self, products, diagonal, squares, double certain):
        """For each follower, the combination of its group that is orthogonal to those before it.

        With columns scaled by the roots of `squares`, each has unit length. Returns them as
        unsorted rows (offsets, columns, values); the squares of their images; the smallest such
        square that each rests on; and each follower's coefficient on its leader.
        """
        cdef Py_ssize_t count = len(self.followers), first = 0, row = 0, used = 0
        cdef Py_ssize_t room = 2 * self.product_count
        rows = new_longs(count + 1, True), new_ints(room), new_doubles(room)
        found = new_doubles(count), new_doubles(count), new_doubles(count, True)
        cdef int64_t* offsets = longs(rows[0])
        cdef int32_t* columns = ints(rows[1])
        cdef double* values = doubles(rows[2])
        cdef double* images = doubles(found[0])
        cdef double* footings = doubles(found[1])
        cdef double* shares = doubles(found[2])
        cdef double[LARGEST_GROUP] scale
        cdef Basis B
        cdef int i, j
        while first < self.member_count:
            load(self, &B, scale, first, doubles(products), doubles(diagonal), doubles(squares))
            for i in range(1, B.size if B.gram[0][0] > certain else 0):
                shares[row + i - 1] = B.gram[i][0] / B.gram[0][0] * scale[0] / scale[i]
            orthogonalise(&B, certain)
            for i in range(1, B.size):
                images[row], footings[row] = B.gram[i][i] / B.squares[i], B.least[i]
                for j in range(B.size):
                    if B.vectors[i][j] != 0:
                        columns[used] = self.columns[first + j]
                        values[used] = B.vectors[i][j] * scale[j] / sqrt(B.squares[i])
                        used += 1
                row += 1
                offsets[row] = used
            first += B.size
        return ((rows[0], rows[1][:used], rows[2][:used]), *found)
