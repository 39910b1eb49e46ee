# What `grid_kernels` is called with.

cdef enum:
    MOST_RADIUS = 3  # of a stencil, along each axis
    MOST_TAPS = MOST_RADIUS + 2
    MOST_TERMS = MOST_TAPS * MOST_TAPS

cdef enum Update:
    START     # y = step D r
    RELAX     # y = x + step D (r - A x)
    RESIDUAL  # y = W (r - A x)
    CORRECT   # y = x + W r

cdef struct Relaxation:
    Update update
    double step
    const double* r
    const double* x  # zero for as far beyond its ends as the planes reach
    double* y
    const float* inverse_d  # D
    const double* freedom  # W, or NULL for ones
    const float* planes  # as a `Stencil`'s, in multiples of `scale`
    const Py_ssize_t* reaches
    Py_ssize_t count, stride
    double scale

# Between arrays of the shapes (outer, fine, inner) and (outer, coarse, inner). The coarse point I
# gives weights[a] to the fine point 2 I + a - (taps - 2).
cdef struct Axis:
    Py_ssize_t outer, fine, coarse, inner
    int taps
    double[MOST_TAPS] weights

cdef struct Term:  # `weight` times the fine point 2 I + shift of `source`, where there is one
    const double* source
    double weight
    Py_ssize_t shift

# Each takes a range of work: nodes, or the lines that `line_count` counts in what it writes.
cdef struct GridKernels:
    double (*relax)(const Relaxation* call, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil  # r'y
    void (*gather)(
        const Axis* axis, const Term* terms, int count, double* coarse, Py_ssize_t lo, Py_ssize_t hi
    ) noexcept nogil
    void (*spread)(
        const Axis* axis, const double* coarse, double* fine, Py_ssize_t lo, Py_ssize_t hi
    ) noexcept nogil


cdef inline Py_ssize_t line_count(const Axis* axis, Py_ssize_t extent) noexcept nogil:
    """A line runs along the axis if that is the fastest, and else across it."""
    return axis.outer * (1 if axis.inner == 1 else extent)
