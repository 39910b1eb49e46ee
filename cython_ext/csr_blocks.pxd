from .kernel_calls cimport Rows

cdef void survey_blocks(Rows* rows, Py_ssize_t count, bint is_sorted, int threads) noexcept nogil
cdef void narrow_blocks(Rows* rows, Py_ssize_t count, int threads) noexcept nogil
