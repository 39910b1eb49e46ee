"""A matrix whose rows are spread over several processes, each of which holds the whole of x."""

cimport numpy as cnp

from .kernel_calls cimport Sums
from .operators cimport Operator

cnp.import_array()


cdef class Summed(Operator):
    """`own` has this process's rows. `add_up(vector, number)` sums the vector over the processes in
    place, and returns the sum of the numbers: a sweep needs it once."""

    cdef Operator own
    cdef object add_up

    def __init__(self, Operator own not None, add_up):
        super().__init__(own.rows, own.cols, own.threads, False)
        self.own, self.add_up = own, add_up

    @property
    def sweeps_without_image(self):
        return self.own.sweeps_without_image

    def use_precision(self, bint single):
        super().use_precision(single)
        self.own.use_precision(single)

    def expect_many_products(self):
        self.own.expect_many_products()

    cdef int reduce(self, void* z, double* number) except -1 nogil:
        cdef double nothing
        cdef cnp.npy_intp size = self.cols if z != NULL else 0
        with gil:
            vector = cnp.PyArray_SimpleNewFromData(1, &size, cnp.NPY_FLOAT64, z if z else &nothing)
            number[0] = self.add_up(vector, number[0])
        return 0

    cdef int complete(self, double* squares) except -1 nogil:
        return self.reduce(NULL, squares)

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        self.own.apply(single, y, a, x, b, sums)
        return self.complete(&sums.squares)

    cdef int apply_adjoint(self, bint single, void* z, const void* y) except -1 nogil:
        cdef double unused = 0
        self.own.apply_adjoint(single, z, y)
        return self.reduce(z, &unused)

    cdef int sweep(
        self, bint single, void* z, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        self.own.sweep(single, z, y, a, x, b, sums)
        return self.reduce(z, &sums.squares)
