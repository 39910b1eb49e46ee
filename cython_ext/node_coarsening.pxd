from libc.stdint cimport int32_t

cdef struct Aggregates:
    Py_ssize_t count
    int32_t* owners   # of each node, or -1 if it gets no correction
    int32_t* starts   # of each aggregate's members
    int32_t* members


cdef class Coarsening:
    cdef Aggregates aggregates
    cdef readonly Py_ssize_t size
    cdef list owned
