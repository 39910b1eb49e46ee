# The graph of `randomized`, and the arithmetic of eliminating one vertex from it.

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport realloc
from libc.string cimport memcpy, memset

from .swept_columns cimport Column, Entry
from .triangular_calls cimport Segment

cdef enum:
    NONE = -1
    SORTED_EXACTLY_UP_TO = 24  # neighbours
    MOST_BUCKETS = 256
    SORTED_OCTAVES = 20  # below the largest weight; the order of lighter ones hardly matters

cdef struct HalfEdge:  # an edge is the pair e, e ^ 1
    double weight      # 0 once deleted
    int32_t to, next

cdef struct Vertex:
    double excess
    double bulk        # the diagonal, summed over the eliminated vertices that follow this one
    int32_t first, degree
    int32_t slot       # its place among the pivot's neighbours
    int32_t sweep      # the last sweep that changed it

cdef struct Neighbour:
    double weight, tail  # tail: the magnitudes after this one, summed
    int32_t vertex, edge

cdef struct Domain:
    int32_t* waiting
    int32_t size, done, sweep
    Column* columns
    Entry* entries
    int64_t used, room
    Neighbour* neighbours
    int64_t neighbour_room
    uint64_t random
    bint out_of_memory
    Segment packed

cdef struct Job:
    HalfEdge* edges
    Vertex* vertices
    uint8_t* earliest_tiles
    Py_ssize_t size
    int64_t half_edges, edge_room  # loaded, and allocated
    const double* diagonal
    Domain* domains
    int parts


cdef inline double uniform(uint64_t* state) noexcept nogil:
    """The top bits of Knuth's 64-bit linear congruential generator."""
    state[0] = state[0] * 6364136223846793005ULL + 1442695040888963407ULL
    return <int64_t> (state[0] >> 11) / 9007199254740992.0


cdef inline bint grow(void** block, int64_t* room, int64_t needed, size_t item) noexcept nogil:
    cdef void* grown
    if needed > room[0]:
        grown = realloc(block[0], 2 * needed * item)
        if grown == NULL:
            return False
        block[0], room[0] = grown, 2 * needed
    return True


cdef inline bint make_room(Domain* domain, int64_t degree) noexcept nogil:
    """For one more column, and for sorting its neighbours."""
    domain.out_of_memory |= not (
        grow(<void**> &domain.entries, &domain.room, domain.used + degree, sizeof(Entry))
        and grow(<void**> &domain.neighbours, &domain.neighbour_room, 2 * degree, sizeof(Neighbour))
    )
    return not domain.out_of_memory


cdef inline double merge(Neighbour* known, double weight) noexcept nogil:
    """Add a parallel edge. Returns the magnitude that cancels, which both ends keep as excess."""
    cdef double cancelled = 0.0
    if (weight < 0) != (known.weight < 0):
        cancelled = 2 * min(fabs(weight), fabs(known.weight))
    known.weight += weight
    return cancelled


cdef inline int64_t logarithm(const Neighbour* neighbour) noexcept nogil:
    """The bits of a magnitude, which rise with it."""
    cdef double magnitude = fabs(neighbour.weight)
    cdef int64_t bits
    memcpy(&bits, &magnitude, 8)
    return bits


cdef inline void sort_roughly(Neighbour* near, int32_t count) noexcept nogil:
    """Into buckets of like magnitude. Any order is unbiased; this one keeps the variance low."""
    cdef int32_t[MOST_BUCKETS + 1] starts
    cdef Neighbour* copy = near + count
    cdef int64_t key, least = logarithm(near), largest = least
    cdef int32_t i, shift = 0, buckets = min(2 * count, <int32_t> MOST_BUCKETS)
    for i in range(count):
        copy[i], key = near[i], logarithm(near + i)
        least, largest = min(least, key), max(largest, key)
    least = max(least, largest - (<int64_t> SORTED_OCTAVES << 52))
    if (largest - least) >> 44:  # as nearly always; it saves turns of the loop
        shift = 44
    while (largest - least) >> shift >= buckets:
        shift += 1
    memset(starts, 0, (buckets + 1) * sizeof(int32_t))
    for i in range(count):
        starts[(max(logarithm(copy + i) - least, 0) >> shift) + 1] += 1
    for i in range(buckets):
        starts[i + 1] += starts[i]
    for i in range(count):
        key = max(logarithm(copy + i) - least, 0) >> shift
        near[starts[key]] = copy[i]
        starts[key] += 1


cdef inline void sort_exactly(Neighbour* near, int32_t count) noexcept nogil:
    cdef int32_t i, j
    cdef Neighbour moving
    for i in range(1, count):
        moving, j = near[i], i
        while j > 0 and fabs(near[j - 1].weight) > fabs(moving.weight):
            near[j] = near[j - 1]
            j -= 1
        near[j] = moving


cdef inline double weigh(
    Neighbour* near, int32_t count, double excess, double bulk, double diagonal
) noexcept nogil:
    """Sort the neighbours and set their tails. Returns the pivot."""
    cdef double total = 0.0
    cdef int32_t i
    if count > SORTED_EXACTLY_UP_TO:
        sort_roughly(near, count)
    else:
        sort_exactly(near, count)
    for i in range(count - 1, -1, -1):
        near[i].tail = total
        total += fabs(near[i].weight)
    total += excess
    # The last vertex of a block that is singular to working precision is grounded.
    if not total > 5e-17 * bulk or count == 0 and total < 1e-14 * diagonal:
        return diagonal
    return total


cdef inline int32_t later_neighbour(
    const Neighbour* near, int32_t i, int32_t count, uint64_t* random
) noexcept nogil:
    """With probability proportional to its weight."""
    cdef double target = uniform(random) * near[i].tail
    cdef int32_t half, j = i + 1, span = count - i - 1
    while span > 1:
        half = span // 2
        j += half if near[j + half - 1].tail > target else 0
        span -= half
    return j


cdef inline void add_column(
    Domain* domain, int32_t vertex, double pivot, int32_t count
) noexcept nogil:
    """Whose entries have been written."""
    domain.columns[domain.done] = Column(pivot, domain.used, vertex, count, domain.sweep, 0)
    domain.done += 1
    domain.used += count
