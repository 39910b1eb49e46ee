"""The one interface through which recurrences see matrices and preconditioners."""

cimport numpy as cnp
from libc.string cimport memcpy

from .arrays cimport address
from .vectors cimport checked, dot, element, new_vector, scale, space_for

import numpy as np

cnp.import_array()


cdef class Operator:
    """A linear map. Scratch space inside makes an instance usable by one caller at a time."""

    def __init__(self, Py_ssize_t rows, Py_ssize_t cols, int threads, bint takes_single):
        self.rows, self.cols, self.threads, self.takes_single = rows, cols, threads, takes_single

    cdef Space domain(self, bint single) noexcept nogil:
        return space_for(self.cols, self.threads, single)

    cdef Space image(self, bint single) noexcept nogil:
        return space_for(self.rows, self.threads, single)

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        """y = a A x + b y, with y'y and, if A is square, x'y.

        b = 0 leaves y unread. Preconditioners need only serve a = 1, b = 0.
        """
        with gil:
            raise NotImplementedError

    cdef int complete(self, double* _squares) except -1 nogil:
        """Add to a sum over rows the terms of those that other processes hold."""
        return 0

    cdef int apply_adjoint(self, bint single, void* z, const void* y) except -1 nogil:
        """z = A'y. The default suits a symmetric operator."""
        cdef Sums unused
        return self.apply(single, z, 1.0, y, 0.0, &unused)

    cdef int sweep(
        self, bint single, void* z, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        """y = a A x + b y and z = A'y, with y'y. y may be NULL if `sweeps_without_image`."""
        self.apply(single, y, a, x, b, sums)
        return self.apply_adjoint(single, z, y)

    @property
    def sweeps_without_image(self):
        return False

    def use_precision(self, bint single):
        """Get ready for vectors of one precision, or refuse it."""
        if single and not self.takes_single:
            raise TypeError("this operator takes float64 vectors only")

    def expect_many_products(self):
        """Spend what repays itself over a few dozen products."""

    def multiply(self, cnp.ndarray x not None, cnp.ndarray y=None, double a=1.0, double b=0.0):
        """y = a A x + b y, in a new vector if none is given."""
        cdef bint single = x.itemsize == 4
        cdef Sums sums
        self.use_precision(single)
        if y is None:
            y = new_vector(self.image(single))
        cdef void* source = checked(x, self.domain(single))
        cdef void* target = checked(y, self.image(single))
        with nogil:
            self.apply(single, target, a, source, b, &sums)
        return y

    def multiply_adjoint(self, cnp.ndarray y not None):
        """A'y."""
        cdef bint single = y.itemsize == 4
        self.use_precision(single)
        z = new_vector(self.domain(single))
        cdef void* source = checked(y, self.image(single))
        cdef void* target = address(z)
        with nogil:
            self.apply_adjoint(single, target, source)
        return z

    def multiply_both(self, cnp.ndarray x not None, y not None, double a, double b):
        """y = a A x + b y in place. Returns A'y and y'y."""
        cdef bint single = x.itemsize == 4
        cdef Sums sums
        self.use_precision(single)
        z = new_vector(self.domain(single))
        cdef void* source = checked(x, self.domain(single))
        cdef void* middle = checked(y, self.image(single))
        cdef void* target = address(z)
        with nogil:
            self.sweep(single, target, middle, a, source, b, &sums)
        return z, sums.squares


cdef class Diagonal(Operator):
    """diag(entries). Recurrences fold it into their vector updates."""

    def __init__(self, entries, int threads):
        super().__init__(len(entries), len(entries), threads, True)
        self.entries = entries
        self.data[0] = checked(entries, self.domain(False))

    cdef const void* prepare(self, bint single) except? NULL:
        if single and self.rounded is None:
            self.rounded = self.entries.astype(np.float32)
            self.data[1] = address(self.rounded)
        return self.data[single]

    def use_precision(self, bint single):
        self.prepare(single)

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        sums[0] = scale(self.domain(single), y, a, self.data[single], x, b)
        return 0


cdef class PythonOperator(Operator):
    """Two Python functions of a vector. The only operator that takes the GIL."""

    cdef object forward, adjoint

    def __init__(self, shape, forward, adjoint=None, bint takes_single=False):
        # Its functions may run threads of their own, which ours would compete with.
        super().__init__(shape[0], shape[1], 1, takes_single)
        self.forward, self.adjoint = forward, adjoint or forward

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        with gil:
            product = call(self.forward, x, self.domain(single), self.image(single))
            sums[0] = scale(self.image(single), y, a, NULL, address(product), b)
        if self.rows == self.cols:
            sums.dot = dot(self.image(single), x, NULL, y)
        return 0

    cdef int apply_adjoint(self, bint single, void* z, const void* y) except -1 nogil:
        with gil:
            product = call(self.adjoint, y, self.image(single), self.domain(single))
            scale(self.domain(single), z, 1.0, NULL, address(product), 0.0)
        return 0


cdef object call(function, const void* x, Space source, Space target):
    # A copy: the function may keep or overwrite its argument.
    argument = new_vector(source)
    memcpy(address(argument), x, argument.nbytes)
    product = np.require(function(argument), argument.dtype, "CA")
    checked(product, target)
    return product


cdef class Scaled(Operator):
    """diag(v) M diag(v), for a preconditioner M."""

    cdef Operator inner
    cdef Diagonal scaling
    cdef object scratch
    cdef void* middle
    cdef readonly Py_ssize_t nonzeros

    def __init__(self, Operator inner not None, v):
        super().__init__(inner.rows, inner.cols, inner.threads, False)
        self.inner, self.scaling, self.nonzeros = inner, Diagonal(v, inner.threads), inner.nonzeros
        self.scratch = new_vector(self.domain(False))
        self.middle = address(self.scratch)

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        scale(self.domain(False), y, 1.0, self.scaling.data[0], x, 0.0)
        self.inner.apply(False, self.middle, 1.0, y, 0.0, sums)
        scale(self.domain(False), y, 1.0, self.scaling.data[0], self.middle, 0.0)
        return 0


cdef class Damped(Operator):
    """A stacked on a diagonal, so that damping is ordinary least squares."""

    cdef Operator top
    cdef Diagonal damp
    cdef Diagonal damp_squared

    def __init__(self, Operator top not None, damp):
        super().__init__(top.rows + top.cols, top.cols, top.threads, top.takes_single)
        self.top = top
        self.damp = Diagonal(damp, top.threads)
        self.damp_squared = Diagonal(damp * damp, top.threads)

    @property
    def sweeps_without_image(self):
        return self.top.sweeps_without_image

    def use_precision(self, bint single):
        for part in (self.top, self.damp, self.damp_squared):
            part.use_precision(single)

    def expect_many_products(self):
        self.top.expect_many_products()

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        cdef Space space = self.domain(single)
        self.top.apply(single, y, a, x, b, sums)
        sums.squares += scale(
            space, element(space, y, self.top.rows), a, self.damp.data[single], x, b
        ).squares
        return 0

    cdef int apply_adjoint(self, bint single, void* z, const void* y) except -1 nogil:
        cdef Space space = self.domain(single)
        self.top.apply_adjoint(single, z, y)
        scale(space, z, 1.0, self.damp.data[single], element(space, y, self.top.rows), 1.0)
        return 0

    cdef int sweep(
        self, bint single, void* z, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        cdef Space space = self.domain(single)
        cdef void* tail
        self.top.sweep(single, z, y, a, x, b, sums)
        if y == NULL:
            scale(space, z, a, self.damp_squared.data[single], x, 1.0)
            sums.squares += a * a * dot(space, x, self.damp_squared.data[single], x)
        else:
            tail = element(space, y, self.top.rows)
            sums.squares += scale(space, tail, a, self.damp.data[single], x, b).squares
            scale(space, z, 1.0, self.damp.data[single], tail, 1.0)
        return 0


cdef class Normal(Operator):
    """A'A, from A or else from `formed`. Serves b = 0 only, and returns x'y alone."""

    cdef Operator factor
    cdef public Operator formed  # may be set between any two products of float64 vectors
    cdef object scratch
    cdef void* middle

    def __init__(self, Operator factor not None):
        super().__init__(factor.cols, factor.cols, factor.threads, factor.takes_single)
        self.factor = factor

    def use_precision(self, bint single):
        self.factor.use_precision(single)
        if self.scratch is None and self.formed is None and not self.factor.sweeps_without_image:
            self.scratch = new_vector(self.factor.image(False))
            self.middle = address(self.scratch)

    def expect_many_products(self):
        (self.factor if self.formed is None else self.formed).expect_many_products()

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        if self.formed is not None:
            return self.formed.apply(single, y, a, x, b, sums)
        self.factor.sweep(single, y, self.middle, a, x, 0.0, sums)
        sums.dot = sums.squares / a
        return 0


cdef class Shifted(Operator):
    """A - shift I."""

    cdef Operator inner
    cdef double shift

    def __init__(self, Operator inner not None, double shift):
        super().__init__(inner.rows, inner.cols, inner.threads, inner.takes_single)
        self.inner, self.shift = inner, shift

    def use_precision(self, bint single):
        self.inner.use_precision(single)

    def expect_many_products(self):
        self.inner.expect_many_products()

    cdef int apply(
        self, bint single, void* y, double a, const void* x, double b, Sums* sums
    ) except -1 nogil:
        self.inner.apply(single, y, a, x, b, sums)
        sums[0] = scale(self.domain(single), y, -a * self.shift, NULL, x, 1.0)
        return 0


cdef class LeftPreconditioned(Operator):
    """M A, for a = 1 and b = 0."""

    cdef Operator M, A
    cdef object scratch
    cdef void* middle

    def __init__(self, Operator M not None, Operator A not None):
        super().__init__(A.rows, A.cols, A.threads, A.takes_single and M.takes_single)
        self.M, self.A, self.scratch = M, A, new_vector(A.image(False))
        self.middle = address(self.scratch)

    def use_precision(self, bint single):
        self.M.use_precision(single)
        self.A.use_precision(single)

    cdef int apply(
        self, bint single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        self.A.apply(single, self.middle, 1.0, x, 0.0, sums)
        return self.M.apply(single, y, 1.0, self.middle, 0.0, sums)
