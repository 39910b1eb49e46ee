# The end of `randomized`, once the vertices that are left have many neighbours each.
#
# Linked lists then miss the cache at every step, and sweeps find few independent vertices. So the
# order is fixed by degree, and each edge is stored once, at its earlier end, in chunks.

from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc, qsort

from .arrays cimport fetch
from .sampled_cliques cimport (
    NONE, Domain, HalfEdge, Job, Neighbour, Vertex, add_column, later_neighbour, make_room, merge,
    weigh,
)
from .swept_columns cimport Entry

cdef enum:
    CHUNK_EDGES = 21
    # The mean degree. Below it, sweeps give a wide stencil the better factor. From 40 on, chunks
    # fit into the lists' memory: half of it for the edges, and a part-filled one for each vertex.
    CROWDED_FROM = 80

cdef struct Chunk:  # 256 bytes
    double[CHUNK_EDGES] weights
    int32_t[CHUNK_EDGES] to
    int32_t next

cdef struct Member:
    double excess, bulk
    int32_t vertex, slot
    int32_t chunk, edges  # the latest, which alone may have room; and the edges in all

cdef struct Core:
    Member* members
    Chunk* end          # chunk k lies k + 1 before this
    int32_t used, idle  # how many were ever taken, and the first that is free again


cdef inline int by_degree(const void* left, const void* right) noexcept nogil:
    cdef const Member* a = <const Member*> left
    cdef const Member* b = <const Member*> right
    return a.edges - b.edges if a.edges != b.edges else a.vertex - b.vertex


cdef inline void join(Core* core, int32_t a, int32_t b, double weight) noexcept nogil:
    cdef Member* earlier = core.members + min(a, b)
    cdef int32_t fresh = core.idle, place = earlier.edges % CHUNK_EDGES
    if place == 0:
        if fresh == NONE:
            fresh, core.used = core.used, core.used + 1
        else:
            core.idle = core.end[-1 - fresh].next
        core.end[-1 - fresh].next, earlier.chunk = earlier.chunk, fresh
    cdef Chunk* chunk = core.end - 1 - earlier.chunk
    chunk.weights[place], chunk.to[place], earlier.edges = weight, max(a, b), earlier.edges + 1


cdef inline void move_to_chunks(Core* core, Job* job, const Domain* domain) noexcept nogil:
    """The edges are first packed at the start of their memory, as the chunks grow from its end."""
    cdef HalfEdge* edges = job.edges
    cdef HalfEdge edge
    cdef Vertex* vertex
    cdef int64_t e, kept = 0
    cdef int32_t i
    for i in range(domain.size):
        vertex = &job.vertices[domain.waiting[i]]
        core.members[i] = Member(
            vertex.excess, vertex.bulk, domain.waiting[i], NONE, NONE, vertex.degree
        )
    qsort(core.members, domain.size, sizeof(Member), by_degree)
    for i in range(domain.size):
        job.vertices[core.members[i].vertex].slot, core.members[i].edges = i, 0
    for e in range(0, job.half_edges, 2):
        if edges[e].weight != 0 and edges[e + 1].weight != 0:
            edges[kept] = HalfEdge(edges[e].weight, edges[e].to, edges[e + 1].to)
            kept += 1
    for e in range(kept - 1, -1, -1):
        edge = edges[e]
        join(core, job.vertices[edge.to].slot, job.vertices[edge.next].slot, edge.weight)


cdef inline int32_t take_neighbours(Core* core, Member* pivot, Neighbour* near) noexcept nogil:
    """Merges parallel edges, and frees the pivot's chunks."""
    cdef int32_t k, count = 0, number = pivot.chunk, length = (pivot.edges - 1) % CHUNK_EDGES + 1
    cdef Chunk* chunk
    cdef Member* other
    cdef double cancelled
    while number != NONE:
        chunk = core.end - 1 - number
        fetch(core.end - 1 - chunk.next, sizeof(Chunk))
        for k in range(length):
            other = core.members + chunk.to[k]
            if other.slot == NONE:
                other.slot, near[count] = count, Neighbour(chunk.weights[k], 0.0, chunk.to[k], NONE)
                count += 1
            else:
                cancelled = merge(near + other.slot, chunk.weights[k])
                other.excess += cancelled
                pivot.excess += cancelled
        chunk.next, core.idle, number, length = core.idle, number, chunk.next, CHUNK_EDGES
    return count


cdef inline void eliminate_member(
    Core* core, Domain* domain, Member* pivot, double diagonal
) noexcept nogil:
    cdef Neighbour* near = domain.neighbours
    cdef Entry* entries = domain.entries + domain.used
    cdef Member* other
    cdef int32_t i, j, count = take_neighbours(core, pivot, near)
    cdef double share, weight, total = weigh(near, count, pivot.excess, pivot.bulk, diagonal)
    for i in range(count):
        other, share = core.members + near[i].vertex, near[i].weight / total
        entries[i], other.slot = Entry(other.vertex, <float> -share), NONE
        other.excess += fabs(share) * pivot.excess
        other.bulk += fabs(share) * pivot.bulk
        weight = share * near[i].tail
        if weight != 0 and i + 1 < count:
            j = later_neighbour(near, i, count, &domain.random)
            join(core, near[i].vertex, near[j].vertex, weight * copysign(1.0, near[j].weight))
    domain.sweep += 1
    add_column(domain, pivot.vertex, total, count)


cdef inline void eliminate_core(Job* job, Domain* domain) noexcept nogil:
    """The domain must hold all the vertices that are left."""
    cdef Member* members = <Member*> malloc(domain.size * sizeof(Member))
    cdef Core core = Core(members, <Chunk*> job.edges + job.edge_room // 16, 0, NONE)
    cdef int32_t i
    if members == NULL:
        domain.out_of_memory = True
        return
    move_to_chunks(&core, job, domain)
    for i in range(domain.size):
        if not make_room(domain, members[i].edges):
            break
        eliminate_member(&core, domain, members + i, job.diagonal[members[i].vertex])
    domain.size = 0
    free(members)
