# Square blocks of k fields, stored by rows. Callers pass a literal k where speed matters.

cdef enum:
    MOST_FIELDS = 6
    LARGEST_BLOCK = 36


cdef inline void clear_block(double* A, int k) noexcept nogil:
    cdef int a
    for a in range(k * k):
        A[a] = 0.0


cdef inline void add_block(double* C, const double* A, int k) noexcept nogil:
    cdef int a
    for a in range(k * k):
        C[a] += A[a]


cdef inline void transpose_block(double* C, const double* A, int k) noexcept nogil:
    cdef int a, b
    for a in range(k):
        for b in range(k):
            C[a * k + b] = A[b * k + a]


cdef inline void add_block_product(
    double* C, const double* A, bint transposes, const double* B, int k
) noexcept nogil:
    """C += A B, or A'B."""
    cdef double total
    cdef int a, b, c
    for a in range(k):
        for b in range(k):
            total = C[a * k + b]
            for c in range(k):
                total += A[c * k + a if transposes else a * k + c] * B[c * k + b]
            C[a * k + b] = total


cdef inline void add_image(
    double* y, const double* A, bint transposes, const double* x, int k
) noexcept nogil:
    """y += A x, or A'x."""
    cdef double total
    cdef int a, b
    for a in range(k):
        total = y[a]
        for b in range(k):
            total += A[b * k + a if transposes else a * k + b] * x[b]
        y[a] = total


cdef inline int invert_block(
    double* A, const double* sizes, double least, bint raises, int k
) noexcept nogil:
    """In place, by symmetric Gauss-Jordan steps on the largest pivot against `sizes`.

    One below `least` times its size is raised to that size, or else its field is held at zero.
    Returns the set of those held, as bits.
    """
    cdef double[MOST_FIELDS] column
    cdef double inverse, share, best
    cdef int a, b, pivot, done = 0
    for _ in range(k):
        best, pivot = least, -1
        for a in range(k):
            share = A[a * k + a] / sizes[a] if sizes[a] > 0 and not done >> a & 1 else 0.0
            if share > best:
                best, pivot = share, a
        if pivot < 0 and not raises:
            break
        if pivot < 0:
            pivot = 0
            while done >> pivot & 1:
                pivot += 1
            A[pivot * k + pivot] = sizes[pivot]
        inverse, done = 1 / A[pivot * k + pivot], done | 1 << pivot
        for a in range(k):
            column[a] = A[pivot * k + a]
        for a in range(k):
            for b in range(a + 1):
                A[a * k + b] = A[b * k + a] = A[a * k + b] - column[a] * inverse * column[b]
        for a in range(k):
            A[pivot * k + a] = A[a * k + pivot] = column[a] * inverse
        A[pivot * k + pivot] = -inverse
    for a in range(k):
        for b in range(k):
            A[a * k + b] = -A[a * k + b] if done >> a & done >> b & 1 else 0.0
    return ~done & ((1 << k) - 1)
