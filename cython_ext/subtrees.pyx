"""Shares the small subtrees of a panel factor among threads.

In a solve each part has its own sums, so the subtrees have fixed owners. Factoring gives the same
bits whoever does it, so there a thread takes the largest *lot* of subtrees that is left.
"""

from libc.stdint cimport int64_t

from .panels cimport Lot
from .parallel cimport parts_for, run_parts
from .posix_threads cimport HAS_THREADS, load, replace

cdef struct Queue:
    const Layout* L
    LotTask task
    void* context
    int taken


cdef inline bint is_small_root(const Subtree* trees, int32_t s, double largest) noexcept nogil:
    cdef int32_t above = trees[s].above
    return trees[s].factoring <= largest and (above == NONE or trees[above].factoring > largest)


cdef void add_lot(Layout* L, Lot lot) noexcept nogil:
    cdef int place = L.lot_count
    while place and L.lots[place - 1].work < lot.work:
        L.lots[place], place = L.lots[place - 1], place - 1
    L.lots[place] = lot
    L.lot_count += 1


cdef void make_lots(Layout* L, const Subtree* trees, double largest, double least) noexcept nogil:
    """In postorder, each subtree is a run of panels that ends with its root."""
    cdef Lot lot = Lot(0, L.count, 0.0)
    cdef int32_t s
    L.lot_count = 0
    for s in range(L.count - 1, -1, -1):
        if is_small_root(trees, s, largest):
            if lot.work > least:
                add_lot(L, Lot(s + 1, lot.end, lot.work))
                lot = Lot(0, s + 1, 0.0)
            lot.work += trees[s].factoring
    add_lot(L, lot)


cdef void share_subtrees(Layout* L, Subtree* trees, int threads) noexcept nogil:
    """Sets the parts, owners and lots; those need room for LOTS_FOR_A_PART * threads + 1."""
    cdef int32_t s, above
    cdef double total = 0, factoring = 0, solving = 0, dealt = 0, middle
    for s in range(L.count):
        above = trees[s].above
        if above == NONE:
            total += trees[s].factoring
        else:
            trees[above].factoring += trees[s].factoring
            trees[above].solving += trees[s].solving
    L.parts = parts_for(<int64_t> (total / 5), threads)
    cdef double largest = total / (6 * L.parts) if L.parts > 1 else total
    for s in range(L.count):
        if is_small_root(trees, s, largest):
            factoring, solving = factoring + trees[s].factoring, solving + trees[s].solving
    for s in range(L.count - 1, -1, -1):
        if is_small_root(trees, s, largest):
            middle, dealt = dealt + trees[s].solving / 2, dealt + trees[s].solving
            L.panels[s].owner = min(L.parts - 1, <int> (L.parts * middle / solving))
        elif trees[s].factoring > largest:
            L.panels[s].owner = L.parts
        else:
            L.panels[s].owner = L.panels[trees[s].above].owner
    make_lots(L, trees, largest, factoring / (LOTS_FOR_A_PART * L.parts))


cdef inline int next_lot(Queue* queue) noexcept nogil:
    cdef int number = load(&queue.taken)
    while not replace(&queue.taken, number, number + 1):
        number = load(&queue.taken)
    return number


cdef void take_lots(void* context, int part) noexcept nogil:
    """Without atomics, the parts take them in turn."""
    cdef Queue* queue = <Queue*> context
    cdef int number = next_lot(queue) if HAS_THREADS else part
    while number < queue.L.lot_count:
        queue.task(queue.context, part, queue.L.lots[number].first, queue.L.lots[number].end)
        number = next_lot(queue) if HAS_THREADS else number + queue.L.parts


cdef void run_lots(const Layout* L, LotTask task, void* context) noexcept nogil:
    cdef Queue queue = Queue(L, task, context, 0)
    run_parts(take_lots, &queue, L.parts)
