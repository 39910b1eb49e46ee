from .parallel cimport Task

cdef double share_with_workers(Task task, void* context, int parts) noexcept nogil
