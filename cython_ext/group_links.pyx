"""How eliminated groups of columns tie the others together: the rows of C = Q'B."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from .arrays cimport Compressed, doubles, ints, keep, longs, new_doubles, new_ints, new_longs
from .group_blocks cimport Groups, Member, add_products
from .group_rows cimport GroupRows, GroupTable, Level, members_of, rows_of
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows

cdef struct Links:  # one level's rows of C, in a range of columns; they have the same pattern
    Py_ssize_t first, cols, count
    int32_t* places  # of each column among them, or -1
    int32_t* columns
    double* values   # a row every `cols`

cdef struct Job:
    GroupTable table
    const Member* members  # NULL for the squares
    Py_ssize_t size, stride
    double* sums  # for each part: `size` of them, then room for `add_products`
    Links[MAX_PARTS] links
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef Links new_links(list owned, GroupRows rows, Py_ssize_t first, Py_ssize_t cols) except *:
    cdef int32_t* places = <int32_t*> memset(keep(owned, 8 * (cols + MARGIN)), -1, 4 * cols)
    cdef double* values = <double*> keep(owned, 8 * (rows.most_members * cols + MARGIN))
    return Links(first, cols, 0, places, places + cols, values)


cdef void find_links(Links* links, const GroupTable* table, const Level* level) noexcept nogil:
    cdef Links L = links[0]
    cdef Compressed B = table.B
    cdef Py_ssize_t size = members_of(level), stride = rows_of(level) + size, count = 0
    cdef int64_t i, k, c, column, place
    cdef const double* q
    for i in range(level.row, level[1].row if size else 0):
        q = table.bases + level.basis + i - level.row
        for k in range(B.offsets[i], B.offsets[i + 1]):
            column = B.columns[k] - L.first
            if not 0 <= column < L.cols:
                continue
            place = L.places[column]
            if place < 0:
                L.places[column], L.columns[count] = count, column
                for c in range(size):
                    L.values[c * L.cols + count] = B.values[k] * q[c * stride]
                count += 1
            else:
                for c in range(size):
                    L.values[c * L.cols + place] += B.values[k] * q[c * stride]
    for k in range(count):
        L.places[L.columns[k]] = -1
    links.count = count


cdef void sum_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Links links = job.links[part]
    cdef double* sums = job.sums + part * job.stride
    cdef const double* v
    cdef Py_ssize_t index, c, k
    memset(sums, 0, job.stride * sizeof(double))
    for index in range(job.bounds[part], job.bounds[part + 1]):
        find_links(&links, &job.table, job.table.levels + index)
        for c in range(members_of(job.table.levels + index)):
            v = links.values + c * links.cols
            if job.members != NULL:
                add_products(sums, job.members, sums + job.size, links.columns, v, links.count)
            else:
                for k in range(links.count):
                    sums[links.columns[k]] += v[k] * v[k]


def explained(GroupRows rows not None, Groups groups, int threads):
    """The diagonal of C'C or, given `groups`, their products in it."""
    cdef Job job
    cdef Py_ssize_t cols = rows.table.B.cols
    job.table, job.members, job.size, job.stride = rows.table, NULL, cols, cols + MARGIN
    if groups is not None:
        job.members, job.size = groups.members, groups.product_count
        job.stride = job.size + groups.member_count + MARGIN
    cdef int64_t work = rows.entries_before[job.table.count]
    cdef int part, parts = max(1, min(parts_for(work, threads), work // (cols + job.stride)))
    sums, owned = new_doubles(parts * job.stride), []
    job.sums = doubles(sums)
    for part in range(parts):
        job.links[part] = new_links(owned, rows, 0, cols)
    with nogil:
        split_rows(rows.entries_before, job.table.count, parts, job.bounds)
        run_parts(sum_part, &job, parts)
    return sums.reshape(parts, -1)[:, :job.size].sum(axis=0)


def movers(GroupRows rows not None, effect):
    """Those that have two entries or more in B's columns `effect`, of which no row of B has two,
    as unsorted (offsets, columns, values)."""
    cdef GroupTable table = rows.table
    cdef int64_t index, c, most = 0, used = 0, count = 0
    for index in range(table.count):
        most += members_of(table.levels + index) * rows_of(table.levels + index)
    arrays = new_longs(table.levels[table.count].member + 1), new_ints(most), new_doubles(most)
    owned = []
    cdef int64_t* offsets = longs(arrays[0])
    cdef int32_t* columns = ints(arrays[1])
    cdef double* values = doubles(arrays[2])
    cdef Links links = new_links(owned, rows, effect.start, len(effect))
    offsets[0] = 0
    with nogil:
        for index in range(table.count):
            find_links(&links, &table, table.levels + index)
            for c in range(members_of(table.levels + index) if links.count > 1 else 0):
                memcpy(columns + used, links.columns, 4 * links.count)
                memcpy(values + used, links.values + c * links.cols, 8 * links.count)
                used, count = used + links.count, count + 1
                offsets[count] = used
    return arrays[0][:count + 1], arrays[1][:used], arrays[2][:used]
