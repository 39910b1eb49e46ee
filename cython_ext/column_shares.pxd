from libc.stdint cimport int64_t

from .kernel_calls cimport Block

cdef struct Shares:
    const int64_t* blocks  # those of each part in turn, then those that no part has
    const int64_t* starts  # parts + 2 of them, into `blocks`
    const int64_t* edges   # parts + 1 of them: each part's columns


cdef class Sharing:
    cdef Shares shares
    cdef tuple owned


cdef Sharing shared_by_columns(const Block* blocks, work, Py_ssize_t cols, int parts)
