from libc.stdint cimport int64_t

from .kernel_calls cimport Block

cdef void survey_blocks(
    Block* blocks, const int64_t* offsets, Py_ssize_t rows, Block whole, bint is_sorted, int threads
) noexcept nogil
cdef int64_t arena_bytes(const int64_t* offsets, Py_ssize_t rows) noexcept nogil
cdef void repack_blocks(
    Block* blocks, const int64_t* offsets, Py_ssize_t rows, Py_ssize_t cols, bint is_sorted,
    char* arena, int threads,
) noexcept nogil
