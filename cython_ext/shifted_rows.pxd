from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .arrays cimport column_t
from .kernel_calls cimport Block

cdef bint try_shifted(
    Block* block, const int64_t* offsets, const column_t* j, const floating* v,
    Py_ssize_t cols, char** arena,
) noexcept nogil
