# What `node_kernels` is called with.

from .node_coarsening cimport Aggregates
from .node_level cimport Nodes

cdef enum Step:
    FORWARD   # a sweep from `restart` times x, which leaves its residual in `later`
    RESTRICT  # that residual, summed over each aggregate
    CORRECT   # x, by its aggregate's values
    BACKWARD  # a sweep

cdef struct Visit:  # of one level; that of the next follows it
    Step step
    const Nodes* nodes
    const Aggregates* aggregates
    double scale, restart  # the right-hand side is `scale` times r
    double* r
    double* z  # on the finest level, the result; else NULL
    Py_ssize_t node_stride, field_stride  # of r and z
    double* x
    double* later  # the sums over the links to each node from those after it
    double* dots   # r'z of each part and the border

# The border is the last part of a sweep.
ctypedef void (*NodeKernel)(void* visit, int part) noexcept nogil


cdef inline Py_ssize_t lanes_for(int k) noexcept nogil:
    """The places that a node takes in `x` and `later`."""
    return 4 if k == 3 else k
