"""The operations of `batch_calls.pxd`, compiled for each width so that a row stays in registers."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from .arrays cimport prefetch
from .batch_calls cimport (
    ACCUMULATE, DESCEND, FORWARD, MULTIPLY, MULTIPLY_NORMAL, TURN, BatchCall, BatchKernel
)

cdef extern from *:
    """
    /* y += a x, y += a * x lane by lane, and y = a x, on rows whose width is a multiple of four. */
    #if defined(__GNUC__) && (defined(__clang__) || __GNUC__ >= 9)
    typedef double so_lanes __attribute__((vector_size(32), aligned(8), may_alias));
    #define SO_AT(p) (*(so_lanes*) (p))
    #define SO_EACH(n) _Pragma("GCC unroll 4") for (int t = 0; t < n; t += 4)
    #else
    #define SO_AT(p) (*(p))
    #define SO_EACH(n) for (int t = 0; t < n; t++)
    #endif
    static inline void so_add(double* y, double a, const double* x, int n) {
        SO_EACH(n) SO_AT(y + t) += a * SO_AT(x + t);
    }
    static inline void so_add_each(double* y, const double* a, const double* x, int n) {
        SO_EACH(n) SO_AT(y + t) += SO_AT(a + t) * SO_AT(x + t);
    }
    static inline void so_set(double* y, double a, const double* x, int n) {
        SO_EACH(n) SO_AT(y + t) = a * SO_AT(x + t);
    }
    static const double so_zeros[16] = {0};
    """
    void add "so_add"(double* y, double a, const double* x, int n) nogil
    void add_each "so_add_each"(double* y, const double* a, const double* x, int n) nogil
    void put "so_set"(double* y, double a, const double* x, int n) nogil
    const double* ZEROS "so_zeros"

cdef enum:
    LOOK_AHEAD = 12

cdef struct Four:
    double[4] of
cdef struct Eight:
    double[8] of
cdef struct Sixteen:
    double[16] of

ctypedef fused row_t:
    Four
    Eight
    Sixteen


cdef inline void fetch(const row_t* row) noexcept nogil:
    prefetch(row)
    if row_t is Sixteen:
        prefetch(row.of + 8)


cdef void multiply(BatchCall* call, const row_t* p, row_t* q, bint normal) noexcept nogil:
    cdef const int64_t* offsets = call.offsets
    cdef const int32_t* j = call.columns
    cdef const double* v = <const double*> call.values
    cdef int n = sizeof(row_t) // 8
    cdef int64_t k, start, end, ahead, last = offsets[call.hi] - 1
    cdef Py_ssize_t i, c0, c1, c2, c3
    cdef row_t total, sums
    put(sums.of, 1.0, ZEROS, n)
    for i in range(call.lo, call.hi):
        start, end = offsets[i], offsets[i + 1]
        put(total.of, 1.0, ZEROS, n)
        for k in range(start, end):
            ahead = j[min(k + LOOK_AHEAD, last)]
            fetch(p + ahead)
            if normal:
                fetch(<const row_t*> q + ahead)
            add(total.of, v[k], p[j[k]].of, n)
        if normal:
            add_each(sums.of, total.of, total.of, n)
            for k in range(start, end, 4):  # columns are read in groups; scatter.pxd says why
                c0, c1 = j[k], j[min(k + 1, last)]
                c2, c3 = j[min(k + 2, last)], j[min(k + 3, last)]
                add(q[c0].of, v[k], total.of, n)
                if k + 1 < end:
                    add(q[c1].of, v[k + 1], total.of, n)
                if k + 2 < end:
                    add(q[c2].of, v[k + 2], total.of, n)
                if k + 3 < end:
                    add(q[c3].of, v[k + 3], total.of, n)
        else:
            add_each(sums.of, total.of, p[i].of, n)
            put(q[i].of, 1.0, total.of, n)
    put(call.sums[0], 1.0, sums.of, n)


cdef void accumulate(BatchCall* call, const row_t* p, row_t* q) noexcept nogil:
    cdef int n = sizeof(row_t) // 8
    cdef Py_ssize_t i
    cdef row_t term, sums
    put(sums.of, 1.0, ZEROS, n)
    for i in range(call.lo, call.hi):
        put(term.of, call.diagonal[i] if call.diagonal else 1.0, p[i].of, n)
        add(q[i].of, 1.0, term.of, n)
        add_each(sums.of, term.of, p[i].of, n)
    put(call.sums[0], 1.0, sums.of, n)


cdef void descend(BatchCall* call, row_t* r, const row_t* q) noexcept nogil:
    cdef int n = sizeof(row_t) // 8
    cdef Py_ssize_t i
    cdef row_t minus_a, squares
    put(minus_a.of, -1.0, call.a, n)
    for i in range(call.lo, call.hi):
        add_each(r[i].of, minus_a.of, q[i].of, n)
        put(squares.of, 1.0, ZEROS, n)
        add_each(squares.of, r[i].of, r[i].of, n)
        add(call.sums[0], 1.0, squares.of, n)
        add(call.sums[1], call.weights[i] if call.weights else 1.0, squares.of, n)
        add(call.sums[2], call.diagonal[i] if call.diagonal else 1.0, squares.of, n)


cdef void turn(BatchCall* call, row_t* x, row_t* p, const row_t* r) noexcept nogil:
    cdef int n = sizeof(row_t) // 8
    cdef Py_ssize_t i
    cdef row_t turned
    for i in range(call.lo, call.hi):
        add_each(x[i].of, call.a, p[i].of, n)
        put(turned.of, call.diagonal[i] if call.diagonal else 1.0, r[i].of, n)
        add_each(turned.of, call.b, p[i].of, n)
        put(p[i].of, 1.0, turned.of, n)


cdef void substitute(BatchCall* call, const floating* v, row_t* q) noexcept nogil:
    cdef const int32_t* rows = call.columns
    cdef int n = sizeof(row_t) // 8
    cdef Py_ssize_t column, k, at = 0
    cdef row_t value
    cdef row_t* own
    if call.operation == FORWARD:
        for column in range(call.hi):
            own = q + call.pivots[column]
            put(value.of, 1.0, own.of, n)
            for k in range(at, at + call.lengths[column]):
                fetch(<const row_t*> q + rows[min(k + LOOK_AHEAD, call.entries - 1)])
                add(q[rows[k]].of, -v[k], value.of, n)
            put(own.of, call.diagonal[column], value.of, n)
            add_each(call.sums[0], own.of, value.of, n)
            at += call.lengths[column]
        return
    at = call.entries
    for column in range(call.hi - 1, -1, -1):
        own = q + call.pivots[column]
        put(value.of, 1.0, own.of, n)
        for k in range(at - 1, at - 1 - call.lengths[column], -1):
            fetch(<const row_t*> q + rows[max(k - LOOK_AHEAD, 0)])
            add(value.of, -v[k], q[rows[k]].of, n)
        put(own.of, 1.0, value.of, n)
        at -= call.lengths[column]


cdef void run_rows(BatchCall* call, row_t* q) noexcept nogil:
    if call.operation == MULTIPLY:
        multiply(call, <const row_t*> call.p, q, False)
    elif call.operation == MULTIPLY_NORMAL:
        multiply(call, <const row_t*> call.p, q, True)
    elif call.operation == ACCUMULATE:
        accumulate(call, <const row_t*> call.p, q)
    elif call.operation == DESCEND:
        descend(call, <row_t*> call.r, <const row_t*> q)
    elif call.operation == TURN:
        turn(call, <row_t*> call.x, <row_t*> call.p, <const row_t*> call.r)
    elif call.single_values:
        substitute(call, <const float*> call.values, q)
    else:
        substitute(call, <const double*> call.values, q)


cdef void run(BatchCall* shared) noexcept nogil:
    cdef BatchCall call = shared[0]  # its sums share no cache line with another part's
    if call.width == 4:
        run_rows(&call, <Four*> call.q)
    elif call.width == 8:
        run_rows(&call, <Eight*> call.q)
    else:
        run_rows(&call, <Sixteen*> call.q)
    memcpy(shared.sums, call.sums, sizeof(call.sums))


cdef BatchKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
