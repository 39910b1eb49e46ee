# Literal sizes unroll only if `inline` is obeyed, as it is throughout a module that cimports this.

cdef extern from *:
    """
    #if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline))
    #endif
    """

cdef enum:
    PIECE = 64  # terms of a long sum. Each term waits for the last, but the pieces overlap.
