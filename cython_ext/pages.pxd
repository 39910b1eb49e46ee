# Returns unused memory to the system. A huge page is resident as a whole, however little is used.

cdef extern from *:
    """
    #ifdef __linux__
    #include <sys/mman.h>
    #define so_discard(start, bytes) madvise(start, bytes, MADV_DONTNEED)
    #else
    #define so_discard(start, bytes)
    #endif
    """
    void discard "so_discard"(void* start, size_t bytes) nogil

cdef enum:
    LARGEST_PAGE = 1 << 16  # short of huge ones
    HUGE_PAGES_FROM = 1 << 22  # bytes, in NumPy's arrays


cdef inline void give_back(const char* start, const char* end) noexcept nogil:
    """The whole pages in between, whose contents are lost."""
    cdef size_t first = (<size_t> start // LARGEST_PAGE + 1) * LARGEST_PAGE
    cdef size_t last = <size_t> end // LARGEST_PAGE * LARGEST_PAGE
    if first < last:
        discard(<void*> first, last - first)
