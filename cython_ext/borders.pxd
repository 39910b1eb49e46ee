from libc.stdint cimport int64_t

from .kernel_calls cimport Block, CsrKernel, Span

cdef bint try_border(Block* block, const int64_t* offsets, char** arena) noexcept nogil
cdef void multiply_bordered(Span* span, CsrKernel by_columns, CsrKernel by_rows) noexcept nogil
