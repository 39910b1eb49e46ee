"""Products with one block whose rows have columns side by side, so that whole SIMD lanes apply."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .arrays cimport prefetch
from .finish cimport finish
from .kernel_calls cimport (
    BLOCK_ROWS, FLOAT32, FOURS, FULL_COLUMNS, GATHER, LOOK_AHEAD, SCATTER, CsrKernel, Span,
)
from .pairs cimport (
    HAS_QUADS, Quad, in_seconds, load_neighbours, multiply_add, plus, repeated, store_neighbours,
    sum_of_firsts, two_doubles,
)
from .unrolling cimport PIECE
from .values cimport stored_t

cdef extern from *:
    """
    /* Over n fours, whose first columns are j. Compilers do not find this form in plain loops. */
    #if defined(__GNUC__) && (defined(__clang__) || __GNUC__ >= 9)
    typedef double so_four __attribute__((vector_size(32), aligned(8)));
    #define SO_AT(p) (*(so_four*) (p))
    static inline double so_dot_fours(const double* v, const int32_t* j, int64_t n,
                                      const double* x) {
        so_four sum = {-0.0, -0.0, -0.0, -0.0}, other = sum;
        int64_t k = 0;
        for (; k + 1 < n; k += 2) {
            sum += SO_AT(v + 4 * k) * SO_AT(x + j[k]);
            other += SO_AT(v + 4 * k + 4) * SO_AT(x + j[k + 1]);
        }
        if (k < n) sum += SO_AT(v + 4 * k) * SO_AT(x + j[k]);
        sum += other;
        return (sum[0] + sum[2]) + (sum[1] + sum[3]);
    }
    static inline void so_add_fours(const double* v, const int32_t* j, int64_t n,
                                    double a, double* z) {
        int64_t k = 0;
        for (; k + 3 < n; k += 4) {  /* places are read in groups; scatter.pxd says why */
            int64_t c[4] = {j[k], j[k + 1], j[k + 2], j[k + 3]};
            for (int i = 0; i < 4; i++) SO_AT(z + c[i]) += a * SO_AT(v + 4 * (k + i));
        }
        for (; k < n; k++) SO_AT(z + j[k]) += a * SO_AT(v + 4 * k);
    }
    #else
    static double so_dot_fours(const double* v, const int32_t* j, int64_t n, const double* x) {
        double sum = 0.0;
        for (int64_t k = 0; k < 4 * n; k++) sum += v[k] * x[j[k / 4] + k % 4];
        return sum;
    }
    static void so_add_fours(const double* v, const int32_t* j, int64_t n, double a, double* z) {
        for (int64_t k = 0; k < 4 * n; k++) z[j[k / 4] + k % 4] += a * v[k];
    }
    #endif
    """
    double so_dot_fours(const double* v, const int32_t* j, int64_t n, const double* x) nogil
    void so_add_fours(const double* v, const int32_t* j, int64_t n, double a, double* z) nogil

cdef enum:
    FOURS_TOGETHER = 32  # rows
    READ_AHEAD = 768  # entries


cdef inline const int32_t* first_four(const Span* span) noexcept nogil:
    cdef int64_t before = span.offsets[span.lo] - span.offsets[span.lo - span.lo % BLOCK_ROWS]
    return <const int32_t*> span.block.columns + before // 4


cdef inline void by_fours(Span* span, double* z, int64_t width) noexcept nogil:
    """`width` is the length of every row, or 0, and should be a literal. A few rows are gathered
    before any is scattered, so that their sums do not wait for each other."""
    cdef const double* x = <const double*> span.call.x
    cdef const int64_t* offsets = span.offsets + span.lo
    cdef const double* v = <const double*> span.block.values + offsets[0]
    cdef const int32_t* j = first_four(span)
    cdef double[FOURS_TOGETHER] totals
    cdef const double* t = &totals[0]
    cdef Py_ssize_t i, count, lo = span.lo
    cdef int64_t k, fours, done = 0
    while lo < span.hi:
        count = min(span.hi - lo, <Py_ssize_t> FOURS_TOGETHER)
        if span.call.product == SCATTER:
            t = <const double*> span.call.y + lo
        else:
            done = 0
            for i in range(count):
                fours = (width or offsets[i + 1] - offsets[i]) >> 2
                totals[i] = so_dot_fours(v + 4 * done, j + done, fours, x)
                done += fours
            finish(span, &totals[0], lo, count)
        if span.call.product == GATHER:
            j, v = j + done, v + 4 * done
        else:
            for i in range(count):
                fours = (width or offsets[i + 1] - offsets[i]) >> 2
                prefetch(j + READ_AHEAD // 4)
                for k in range(0, fours, 2):
                    prefetch(v + 4 * k + READ_AHEAD)
                so_add_fours(v, j, fours, t[i], z)
                j, v = j + fours, v + 4 * fours
        lo, offsets = lo + count, offsets + count


cdef inline void by_paired_fours(Span* span, int64_t width, bint fetches) noexcept nogil:
    """A sweep through interleaved x and z, where a four lies in fewer cache lines. Both
    choices should be literals."""
    cdef const int64_t* offsets = span.offsets
    cdef const double* v = <const double*> span.block.values + offsets[span.lo]
    cdef const int32_t* j = first_four(span)
    cdef double* y = <double*> span.call.y
    cdef double* pairs = span.pairs
    cdef double* four
    cdef double a = span.call.a, b = span.call.b, total, squares = 0.0
    cdef Quad left, right, factor
    cdef Py_ssize_t i
    cdef int64_t k, fours
    for i in range(span.lo, span.hi):
        fours = (width or offsets[i + 1] - offsets[i]) >> 2
        prefetch(j + READ_AHEAD // 4)
        left = right = repeated(-0.0)
        for k in range(fours):
            if k % 2 == 0:
                prefetch(v + 4 * k + READ_AHEAD)
            if fetches:
                four = pairs + 2 * <Py_ssize_t> j[k + LOOK_AHEAD // 4]
                prefetch(four)
                prefetch(four + 7)
            four = pairs + 2 * <Py_ssize_t> j[k]
            left = multiply_add(two_doubles(v + 4 * k), load_neighbours(four), left)
            right = multiply_add(two_doubles(v + 4 * k + 2), load_neighbours(four + 4), right)
        total = a * sum_of_firsts(plus(left, right)) + (0 if b == 0 else b * y[i])
        if y != NULL:
            y[i] = total
        squares += total * total
        factor = in_seconds(total)
        for k in range(fours):
            four = pairs + 2 * <Py_ssize_t> j[k]
            left = multiply_add(two_doubles(v + 4 * k), factor, load_neighbours(four))
            right = multiply_add(two_doubles(v + 4 * k + 2), factor, load_neighbours(four + 4))
            store_neighbours(four, left)
            store_neighbours(four + 4, right)
        j, v = j + fours, v + 4 * fours
    span.sums.squares += squares


cdef inline void choose_fours(Span* span, int64_t width) noexcept nogil:
    if not HAS_QUADS or span.pairs == NULL:
        by_fours(span, <double*> span.z, width)
    elif span.block.fetches_pairs:
        by_paired_fours(span, width, True)
    else:
        by_paired_fours(span, width, False)


cdef inline floating fetching_dot(
    const stored_t* v, const floating* y, Py_ssize_t count, Py_ssize_t ahead
) noexcept nogil:
    cdef floating part, total = 0
    cdef Py_ssize_t k
    while count >= PIECE:
        for k in range(0, PIECE, 8):
            prefetch(v + ahead + k)
        part = 0
        for k in range(PIECE):
            part += <floating> v[k] * y[k]
        v, y, count, total = v + PIECE, y + PIECE, count - PIECE, total + part
    for k in range(count):
        total += <floating> v[k] * y[k]
    return total


cdef void by_runs(Span* span, const stored_t* values, floating* z) noexcept nogil:
    cdef const floating* x = <const floating*> span.call.x
    cdef const int32_t* j
    cdef const stored_t* v
    cdef floating* target
    cdef floating* y = <floating*> span.call.y
    cdef floating total, a = <floating> span.call.a, b = <floating> span.call.b
    cdef double squares = 0.0, dot = 0.0
    cdef Py_ssize_t i
    cdef int64_t k, length
    cdef bint gapless
    for i in range(span.lo, span.hi):
        j, v = <const int32_t*> span.block.columns + span.offsets[i], values + span.offsets[i]
        length, total = span.offsets[i + 1] - span.offsets[i], 0
        gapless = length > 16 and j[length - 1] - j[0] == length - 1
        if span.call.product == SCATTER:
            total = y[i]
        else:
            if gapless:
                total = fetching_dot(v, x + j[0], length, READ_AHEAD)
            else:
                for k in range(length):
                    total += <floating> v[k] * x[j[k]]
            total = a * total + (0 if b == 0 else b * y[i])
            squares += <double> total * total
            if y != NULL:
                y[i] = total
        if span.call.product == GATHER:
            if span.call.partner != NULL:
                dot += <double> total * (<const floating*> span.call.partner)[i]
        elif gapless:
            target = z + j[0]
            for k in range(length):
                target[k] += <floating> v[k] * total
        else:
            for k in range(length):
                z[j[k]] += <floating> v[k] * total
    span.sums.squares += squares
    span.sums.dot += dot


cdef void by_columns(Span* span, const stored_t* values, floating* z) noexcept nogil:
    """Only gathers or scatters, and keeps no sums."""
    cdef const int64_t* columns = <const int64_t*> span.block.columns
    cdef floating* y = <floating*> span.call.y + span.lo
    cdef floating a = <floating> span.call.a, b = <floating> span.call.b, weight
    cdef Py_ssize_t i, k, count = span.hi - span.lo
    cdef Py_ssize_t ahead = (span.block.width + 2) * BLOCK_ROWS  # about the next block's place
    values += span.lo % BLOCK_ROWS
    for k in range(span.block.width):
        if span.call.product == SCATTER:
            z[columns[k]] += fetching_dot(values, <const floating*> y, count, ahead)
        else:
            weight = a * (<const floating*> span.call.x)[columns[k]]
            for i in range(count):
                y[i] = weight * <floating> values[i] + (0 if b == 0 else b * y[i])
            b = 1
        values += BLOCK_ROWS


cdef inline void choose_arrangement(Span* span, const stored_t* values, floating* z) noexcept nogil:
    if span.block.arrangement == FULL_COLUMNS:
        by_columns(span, values, z)
    else:
        by_runs(span, values, z)


cdef void run(Span* span) noexcept nogil:
    if span.call.single:
        choose_arrangement(span, <const float*> span.block.values, <float*> span.z)
    elif span.block.value_type == FLOAT32:
        choose_arrangement(span, <const float*> span.block.values, <double*> span.z)
    elif span.block.arrangement != FOURS:
        choose_arrangement(span, <const double*> span.block.values, <double*> span.z)
    elif span.block.width == 4:
        choose_fours(span, 4)
    elif span.block.width == 16:
        choose_fours(span, 16)
    else:
        choose_fours(span, 0)


cdef CsrKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
