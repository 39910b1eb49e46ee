# The end of a product with some rows: from t = A x to t = y = a A x + b y, with the sums.
#
# Rows can be finished as they leave the registers, so that y streams in beside the matrix.

from cython cimport floating

from .kernel_calls cimport CsrCall, Span
from .lanes cimport (
    LANES, Lanes, lanes_at, multiple, plus_multiple, plus_product, put_lanes, total, zeros
)

cdef enum:
    VECTORS_AHEAD = 256  # rows; the processor's own guesses stop at the end of each page

cdef struct Image:  # its vectors start at the first of the rows
    double a, b
    void* y
    const void* partner
    Lanes[2] squares, dots  # in two strands, which need not wait for each other
    double other_squares, other_dots


cdef inline Image begin_image(const CsrCall* call, floating* t, Py_ssize_t first) noexcept nogil:
    cdef Image image
    image.a, image.b, image.other_squares, image.other_dots = call.a, call.b, 0.0, 0.0
    image.y = <floating*> call.y + first if call.y else t
    image.partner = <const floating*> call.partner + first if call.partner else NULL
    image.squares[0] = image.squares[1] = image.dots[0] = image.dots[1] = zeros()
    return image


cdef inline void finish_lanes(
    Image* image, floating* t, Py_ssize_t i, Lanes rows, int strand
) noexcept nogil:
    """`strand` should be a literal."""
    rows = multiple(rows, image.a)
    if image.b != 0:
        rows = plus_multiple(rows, lanes_at(<floating*> image.y + i), image.b)
    if image.partner != NULL:
        image.dots[strand] = plus_product(
            image.dots[strand], rows, lanes_at(<floating*> image.partner + i)
        )
    image.squares[strand] = plus_product(image.squares[strand], rows, rows)
    put_lanes(<floating*> image.y + i, rows)
    put_lanes(t + i, rows)


cdef inline void finish_row(Image* image, floating* t, Py_ssize_t i, double row) noexcept nogil:
    row = image.a * row + image.b * (<floating*> image.y)[i] if image.b != 0 else image.a * row
    if image.partner != NULL:
        image.other_dots += row * (<floating*> image.partner)[i]
    image.other_squares += row * row
    (<floating*> image.y)[i] = t[i] = <floating> row


cdef inline void finish_rows(
    Image* image, floating* t, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef int strand
    while lo + 2 * LANES <= hi:
        for strand in range(2):
            finish_lanes(image, t, lo, lanes_at(t + lo), strand)
            lo += LANES
    for lo in range(lo, hi):
        finish_row(image, t, lo, t[lo])


cdef inline void end_image(const Image* image, Span* span) noexcept nogil:
    span.sums.squares += image.other_squares + total(image.squares[0], image.squares[1])
    span.sums.dot += image.other_dots + total(image.dots[0], image.dots[1])


cdef inline void finish(Span* span, floating* t, Py_ssize_t lo, Py_ssize_t count) noexcept nogil:
    """All at once, for the rows from `lo` on."""
    cdef Image image = begin_image(span.call, t, lo)
    finish_rows(&image, t, 0, count)
    end_image(&image, span)
