from .parallel cimport Task

cdef double linger(double since) noexcept nogil
cdef double share_with_workers(Task task, void* context, int parts) noexcept nogil
