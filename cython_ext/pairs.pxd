# x[j] and its sum for z[j] side by side in one register, so that an entry of a sweep takes one load
# and one store. With AVX2 a register holds two pairs, whose entries share their arithmetic.

from .values cimport One, value_t

cdef extern from *:
    """
    #if defined(__GNUC__)
    typedef double so_pair __attribute__((vector_size(16), aligned(8)));
    #define so_first(pair) (pair)[0]
    #define so_add_to_second(pair, value, t) ((pair) + (value) * (so_pair) {0.0, t})
    #else
    typedef struct { double x, z; } so_pair;
    #define so_first(pair) (pair).x
    #define so_add_to_second(pair, value, t) ((so_pair) {(pair).x, (pair).z + (value) * (t)})
    #endif

    #if defined(__GNUC__) && defined(__AVX2__)
    #include <immintrin.h>
    #define SO_HAS_QUADS 1
    typedef __m256d so_quad;
    #define so_load_pairs(p, q) \\
        _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(p)), _mm_loadu_pd(q), 1)
    #define so_store_pairs(p, q, both) \\
        (_mm_storeu_pd(p, _mm256_castpd256_pd128(both)), \\
         _mm_storeu_pd(q, _mm256_extractf128_pd(both, 1)))
    #define so_load_neighbours(p) _mm256_loadu_pd(p)
    #define so_store_neighbours(p, both) _mm256_storeu_pd(p, both)
    #define so_two_doubles(v) _mm256_permute_pd(_mm256_broadcast_pd((const __m128d*) (v)), 12)
    #define so_two_floats(v) \\
        _mm256_cvtps_pd(_mm_permute_ps(_mm_castsi128_ps(_mm_loadl_epi64((const void*) (v))), 0x50))
    #define so_all(t) _mm256_set1_pd(t)
    #define so_seconds(t) _mm256_blend_pd(_mm256_setzero_pd(), so_all(t), 10)
    #define so_fused(a, b, c) ((a) * (b) + (c))
    #define so_firsts(both) ((both)[0] + (both)[2])
    #else
    #define SO_HAS_QUADS 0
    typedef double so_quad;
    #define so_load_pairs(p, q) 0.0
    #define so_store_pairs(p, q, both) (void) (both)
    #define so_load_neighbours(p) ((void) (p), 0.0)
    #define so_store_neighbours(p, both) (void) (both)
    #define so_two_doubles(v) 0.0
    #define so_two_floats(v) 0.0
    #define so_all(t) 0.0
    #define so_seconds(t) 0.0
    #define so_fused(a, b, c) ((a) * (b) + (c))
    #define so_firsts(both) (both)
    #endif
    #define so_plus(a, b) ((a) + (b))
    """
    ctypedef struct Pair "so_pair":
        pass
    double first "so_first"(Pair pair) nogil
    Pair add_to_second "so_add_to_second"(Pair pair, double value, double t) nogil

    const bint HAS_QUADS "SO_HAS_QUADS"  # if not, what follows must not be called
    ctypedef struct Quad "so_quad":
        pass
    Quad load_pairs "so_load_pairs"(const double* p, const double* q) nogil
    void store_pairs "so_store_pairs"(double* p, double* q, Quad both) nogil
    Quad load_neighbours "so_load_neighbours"(const double* p) nogil
    void store_neighbours "so_store_neighbours"(double* p, Quad both) nogil
    Quad two_doubles "so_two_doubles"(const double* v) nogil
    Quad two_floats "so_two_floats"(const float* v) nogil
    Quad repeated "so_all"(double t) nogil          # t t t t
    Quad in_seconds "so_seconds"(double t) nogil    # 0 t 0 t
    Quad multiply_add "so_fused"(Quad a, Quad b, Quad c) nogil
    Quad plus "so_plus"(Quad a, Quad b) nogil
    double sum_of_firsts "so_firsts"(Quad both) nogil


cdef inline Quad each_twice(const value_t* v) noexcept nogil:
    """v[0], v[0], v[1], v[1]."""
    if value_t is One:
        return repeated(1.0)
    elif value_t is float:
        return two_floats(v)
    else:
        return two_doubles(v)
