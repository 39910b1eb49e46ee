from libc.stdint cimport int32_t

from .panels cimport Layout

cdef enum:
    NONE = -1  # above a root
    LOTS_FOR_A_PART = 16

cdef struct Subtree:  # of a panel; at first, the times are the panel's own
    int32_t above
    double factoring, solving  # in about nanoseconds

# For the panels first:end that are not near the root. `part` says whose scratch space to use.
ctypedef void (*LotTask)(void* context, int part, int32_t first, int32_t end) noexcept nogil

cdef void share_subtrees(Layout* L, Subtree* trees, int threads) noexcept nogil
cdef void run_lots(const Layout* L, LotTask task, void* context) noexcept nogil
