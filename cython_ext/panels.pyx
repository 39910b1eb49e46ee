"""Lays a Cholesky factor out in dense panels (relaxed supernodes), shared among threads."""

from .arrays cimport Compressed, fetch_later_rows, ints, keep, view
from .dense_calls cimport OVERRUN, WIDEST_PANEL
from .subtrees cimport LOTS_FOR_A_PART, NONE, Subtree, share_subtrees
from .twins cimport end_of_twins

cdef struct Visit:  # all that listing the rows needs of a panel, on one cache line
    int32_t* next_row
    int32_t last_row, above


cdef bint few_zeros(double width, double height, double entries) noexcept nogil:
    """Whether a panel's padding costs less than handling its columns apart would."""
    cdef double zeros = 1 - entries / (width * (height - (width - 1) / 2))
    return zeros <= (0.35 if width <= 4 else 0.2 if width <= 16 else 0.08 if width <= 48 else 0.03)


cdef int32_t group_columns(
    int32_t n, const int32_t* parent, const int32_t* counts, Panel* panels
) noexcept nogil:
    """Join each run of columns with one pattern to the panel before it, if that is its child."""
    cdef int32_t first = 0, end, count = 0, width
    cdef double entries, previous_entries = 0
    while first < n:
        end, entries = first + 1, counts[first]
        while (
            end < n and end - first < WIDEST_PANEL
            and parent[end - 1] == end and counts[end - 1] == counts[end] + 1
        ):
            entries += counts[end]
            end += 1
        width = end - panels[count - 1].first if count else 0
        if (
            count and parent[first - 1] == first and width <= WIDEST_PANEL
            and few_zeros(width, width - 1 + counts[end - 1], entries + previous_entries)
        ):
            previous_entries += entries
        else:
            panels[count].first, width, previous_entries = first, end - first, entries
            count += 1
        panels[count - 1].width, panels[count - 1].height = width, width - 1 + counts[end - 1]
        first = end
    return count


cdef void list_rows(
    Layout L, Compressed A, const int32_t* panel_of_old, Visit* visits, int32_t* met
) noexcept nogil:
    """Row i belongs to the panels on the paths from its entries up to its own panel.

    Twins go together. Counts each panel's updates on the way.
    """
    cdef int32_t row, own, first, end, i = 0
    cdef int64_t k, count, length, updates
    cdef const int32_t* columns
    cdef int32_t* slot
    cdef Visit* visit
    for own in range(L.count):
        first, updates = L.panels[own].first, 0
        for row in range(L.panels[own].width):
            visits[own].next_row[row] = first + row
        visits[own].next_row += L.panels[own].width
        while i < L.panels[own + 1].first:
            end, visits[own].last_row = end_of_twins(&A, L.old, i, L.panels[own + 1].first), i
            fetch_later_rows(&A, L.old, i, False)
            columns = A.columns + A.offsets[L.old[i]]
            count, length = 0, A.offsets[L.old[i] + 1] - A.offsets[L.old[i]]
            for k in range(length):
                met[k] = panel_of_old[columns[k]]
            for k in range(length):
                met[count] = met[k]
                count += met[k] < own
            for k in range(count):
                visit = visits + met[k]
                while visit.last_row != i:
                    updates += visit.last_row < first
                    slot = visit.next_row
                    visit.last_row, visit.next_row, slot[0] = i, slot + (end - i), i
                    for row in range(i + 1, end):
                        slot[row - i] = row
                    visit = visits + visit.above
            i = end
        L.panels[own].updates = updates


cdef void list_updates(
    Layout L, const int32_t* panel_of, int32_t* filled, Subtree* trees
) noexcept nogil:
    cdef int32_t s, target, start, end
    cdef const int32_t* rows
    cdef Panel* panel
    for s in range(L.count):
        panel = &L.panels[s]
        trees[s].factoring += 40 + <double> panel.width * panel.height * (2 + 0.05 * panel.width)
        trees[s].solving = 15 + panel.height * (1 + 0.7 * panel.width)
        rows, start = L.rows + panel.rows, panel.width
        while start < panel.height:
            target, end = panel_of[rows[start]], start + 1
            while end < panel.height and rows[end] < L.panels[target + 1].first:
                end += 1
            L.updates[L.panels[target].updates + filled[target]] = Update(s, start, end - start)
            filled[target] += 1
            trees[target].factoring += update_work(panel, Update(s, start, end - start))
            start = end


cdef class Panels:
    """The symbolic factor, from the postordered analysis of a symmetric pattern."""

    def __init__(self, symmetric, analysis, int threads):
        cdef Compressed A = view(symmetric)
        cdef Layout* L = &self.layout
        cdef const int32_t* parent = ints(analysis.parent)
        cdef int32_t s, j, last, n = A.rows
        cdef int64_t rows = 0, updates = 0
        self.owned, self.threads = [analysis], threads
        L.size, L.old = n, ints(analysis.order)
        L.new = <int32_t*> keep(self.owned, n * sizeof(int32_t))
        L.panels = <Panel*> keep(self.owned, (n + 1) * sizeof(Panel))
        L.count = group_columns(n, parent, ints(analysis.counts), L.panels)
        scratch = []
        cdef int32_t* panel_of = <int32_t*> keep(scratch, n * sizeof(int32_t))
        cdef int32_t* panel_of_old = <int32_t*> keep(scratch, n * sizeof(int32_t))
        cdef int32_t* met = <int32_t*> keep(scratch, n * sizeof(int32_t))
        cdef Visit* visits = <Visit*> keep(scratch, L.count * sizeof(Visit))
        cdef int32_t* filled = <int32_t*> keep(scratch, L.count * sizeof(int32_t), True)
        cdef Subtree* trees = <Subtree*> keep(scratch, L.count * sizeof(Subtree), True)
        L.panels[L.count] = Panel(0, 0, 0, n, 0, 0, 0)
        for s in range(L.count, -1, -1):
            last = L.panels[s].first + L.panels[s].width - 1
            for j in range(L.panels[s].first, last + 1):
                panel_of[j], panel_of_old[L.old[j]], L.new[L.old[j]] = s, s, j
            if s < L.count:
                visits[s].above = NONE if parent[last] == NONE else panel_of[parent[last]]
                trees[s].above = visits[s].above
        for s in range(L.count + 1):
            L.panels[s].rows, L.panels[s].values, L.panels[s].updates = rows, self.stored, 0
            rows += L.panels[s].height
            self.stored += <int64_t> L.panels[s].height * L.panels[s].width
            L.tallest = max(L.tallest, L.panels[s].height)
        self.stored += OVERRUN
        L.rows = <int32_t*> keep(self.owned, rows * sizeof(int32_t))
        with nogil:
            for s in range(L.count):
                visits[s].next_row = L.rows + L.panels[s].rows
            list_rows(L[0], A, panel_of_old, visits, met)
        for s in range(L.count + 1):
            L.panels[s].updates, updates = updates, updates + L.panels[s].updates
        L.updates = <Update*> keep(self.owned, updates * sizeof(Update))
        L.lots = <Lot*> keep(self.owned, (LOTS_FOR_A_PART * threads + 1) * sizeof(Lot))
        with nogil:
            list_updates(L[0], panel_of, filled, trees)
            share_subtrees(L, trees, threads)
