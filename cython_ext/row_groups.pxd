from libc.stdint cimport int64_t

from .kernel_calls cimport Block, CsrKernel, Grouped, Span

cdef Grouped* try_groups(const Block* block, const int64_t* offsets, char** arena) noexcept nogil
cdef void multiply_grouped(Span* span, CsrKernel by_rows) noexcept nogil
