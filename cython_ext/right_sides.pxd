# What the Cholesky back ends that need no ordering solve for.

cdef inline object as_sides(b, Py_ssize_t size):
    """A vector of this size, or a matrix with one in each row, as contiguous float64."""
    b = b.astype("float64", order="C", copy=False)
    if b.shape[b.ndim - 1] != size:
        raise ValueError("a kernel was given a vector of the wrong length")
    return b
