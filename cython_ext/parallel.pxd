from libc.stdint cimport int64_t

cdef enum:
    MAX_PARTS = 256
    # Entries left free around what one part keeps writing to. The processor fetches neighbouring
    # cache lines too, and one that two cores fight over can cost as much as the second core gains.
    MARGIN = 64

ctypedef void (*Task)(void* context, int part) noexcept nogil

cdef void run_parts(Task task, void* context, int parts) noexcept nogil
cdef int parts_for(int64_t work, int threads) noexcept nogil
cdef void split_rows(
    const int64_t* offsets, Py_ssize_t rows, int parts, Py_ssize_t* bounds
) noexcept nogil


cdef inline Py_ssize_t even_bound(Py_ssize_t size, int parts, int part) noexcept nogil:
    """Where `part` of an even split starts; a multiple of 16, so parts share no cache line."""
    return size if part >= parts else (size // parts * part) & ~(<Py_ssize_t> 15)


cdef inline void run_domains(Task task, void* context, int domains) noexcept nogil:
    """The domains side by side, if there are any; then their border, which is part `domains`."""
    run_parts(task, context, domains)
    task(context, domains)
