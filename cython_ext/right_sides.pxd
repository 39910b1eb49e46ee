# What the simpler Cholesky back ends solve for.

cimport numpy as cnp


cdef inline cnp.ndarray as_sides(b, Py_ssize_t size):
    """A vector of this size, or a matrix with one in each row, as contiguous float64."""
    cdef cnp.ndarray sides = cnp.PyArray_FROMANY(b, cnp.NPY_FLOAT64, 1, 2, cnp.NPY_ARRAY_IN_ARRAY)
    if sides.shape[sides.ndim - 1] != size:
        raise ValueError("a kernel was given a vector of the wrong length")
    return sides


cdef inline Py_ssize_t count_of(cnp.ndarray sides) noexcept:
    return sides.shape[0] if sides.ndim == 2 else 1


cdef inline object shaped_like(cnp.ndarray sides):
    return cnp.PyArray_EMPTY(sides.ndim, sides.shape, cnp.NPY_FLOAT64, 0)
