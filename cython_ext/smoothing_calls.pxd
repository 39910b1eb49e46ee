# What `smoothing_kernels` and `batch_smoothing_kernels` are called with.

from libc.stdint cimport int32_t

cdef enum:
    LONGEST_LITERAL = 6  # of the rows' lengths

cdef struct Link:  # to a vertex that a forward sweep visits earlier
    int32_t column
    float weight  # -a_ij

cdef struct Row:
    int32_t length  # of its links; negative for a row that is listed elsewhere
    float adjacent  # the weight of one more, to the row just before it

cdef struct Rows:  # lo to hi, or those places of `listed`
    const int32_t* listed
    Py_ssize_t lo, hi
    Row* heads
    Link* links
    Link* end
    # Of an unsymmetric matrix, else NULL: -a_ji beside each of `links`, and each of `heads`.
    float* backs
    float* adjacent_backs

cdef enum Pass:
    DOWN        # from x = 0: a forward sweep, and its residual summed over each aggregate
    DOWN_AGAIN  # the same from `restart` times x
    UP          # x corrected by its aggregate's value, and a backward sweep

cdef struct Smoothing:
    Pass which
    int width  # vectors
    double scale, restart  # the right-hand side is `scale` times r
    const double* r
    const double* inverse_d
    const int32_t* owners
    double* x
    double* later   # the sums over the links to each vertex from those after it
    double* coarse  # the residual on the way down, and the correction on the way up

# Where a sweep is. The link between adjacent rows bypasses memory, so that a row waits for one
# multiplication only.
cdef struct Cursor:
    const Link* links
    const float* backs
    double x, weight  # of the row just done, and on the way up of this one's link to it
    Py_ssize_t owner  # on the way down, of that row
    double dot

# Goes on from `at`. On the way up, `dots` gains each vector's r'x over these rows.
ctypedef void (*SmoothingKernel)(
    const Smoothing* call, const Rows* rows, Cursor* at, double* dots
) noexcept nogil
