"""One operator above another, so that each can keep its rows in its own layout."""

from .arrays cimport address, new_doubles
from .kernel_calls cimport Sums
from .operators cimport Operator
from .vectors cimport combine, element


cdef class Stacked(Operator):
    """Tall, so its products give y'y and no x'y."""

    cdef Operator top, bottom
    cdef object spare_memory
    cdef void* spare

    def __init__(self, Operator top not None, Operator bottom not None):
        super().__init__(top.rows + bottom.rows, top.cols, top.threads, top.takes_single)
        self.top, self.bottom, self.spare_memory = top, bottom, new_doubles(top.cols)
        self.spare = address(self.spare_memory)

    cdef inline void* lower(self, bint single, const void* y) noexcept nogil:
        return NULL if y == NULL else element(self.image(single), y, self.top.rows)

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        cdef Sums below
        self.top.apply(single, y, a, x, b, sums)
        self.bottom.apply(single, self.lower(single, y), a, x, b, &below)
        sums[0] = Sums(sums.squares + below.squares, 0.0)
        return 0

    cdef int apply_adjoint(self, bint single, void* z, const void* y) except -1 nogil:
        self.top.apply_adjoint(single, z, y)
        self.bottom.apply_adjoint(single, self.spare, self.lower(single, y))
        combine(self.domain(single), z, 1.0, self.spare, 1.0, NULL)
        return 0

    cdef int sweep(
        self, bint single, void* z, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        cdef Sums below
        self.top.sweep(single, z, y, a, x, b, sums)
        self.bottom.sweep(single, self.spare, self.lower(single, y), a, x, b, &below)
        combine(self.domain(single), z, 1.0, self.spare, 1.0, NULL)
        sums[0] = Sums(sums.squares + below.squares, 0.0)
        return 0
