# As many float64 as one register holds, on the instruction set that a kernel is compiled for.

from libc.stdint cimport int32_t

from .values cimport stored_t

cdef extern from *:
    """
    #if defined(__GNUC__) && defined(__AVX512F__)
    #define SO_LANES 8
    #elif defined(__GNUC__) && defined(__AVX2__)
    #define SO_LANES 4
    #elif defined(__GNUC__)
    #define SO_LANES 2
    #else
    #define SO_LANES 1
    #endif
    #if SO_LANES == 8 || (defined(__GNUC__) && defined(__aarch64__))
    #define SO_REGISTERS 32
    #else
    #define SO_REGISTERS 16
    #endif

    #ifdef __GNUC__
    typedef double so_lanes __attribute__((vector_size(8 * SO_LANES), aligned(8)));
    #else
    typedef double so_lanes;
    #endif
    #define so_zeros() ((so_lanes) {0.0})
    #define so_load_lanes(p) (*(const so_lanes*) (p))
    #define so_store_lanes(p, v) (*(so_lanes*) (p) = (v))
    #define so_plus_multiple(sum, v, t) ((sum) + (v) * (t))
    #define so_minus_multiple(sum, v, t) ((sum) - (v) * (t))
    #define so_minus(v, w) ((v) - (w))
    #define so_multiple(v, t) ((v) * (t))
    static inline double so_total(so_lanes v, so_lanes w) {
        double sum = 0.0;
        v += w;
        for (int i = 0; i < SO_LANES; i++) sum += ((double*) &v)[i];
        return sum;
    }
    #if SO_LANES == 4
    #define so_sum_of_lanes(v) (((v)[0] + (v)[2]) + ((v)[1] + (v)[3]))
    #else
    #define so_sum_of_lanes(v) so_total(v, so_zeros())
    #endif

    #if SO_LANES == 4  /* compilers would convert in halves */
    #include <immintrin.h>
    #define so_load_floats(p) ((so_lanes) _mm256_cvtps_pd(_mm_loadu_ps(p)))
    #define so_store_floats(p, v) _mm_storeu_ps(p, _mm256_cvtpd_ps((__m256d) (v)))
    #define so_load_evens(p) ((so_lanes) _mm256_permute4x64_pd( \\
        _mm256_blend_pd(_mm256_loadu_pd(p), _mm256_loadu_pd((p) + 3), 10), 0xD8))
    #else
    static inline so_lanes so_load_evens(const double* p) {
        so_lanes v;
        for (int i = 0; i < SO_LANES; i++) ((double*) &v)[i] = p[2 * i];
        return v;
    }
    static inline so_lanes so_load_floats(const float* p) {
        so_lanes v;
        for (int i = 0; i < SO_LANES; i++) ((double*) &v)[i] = p[i];
        return v;
    }
    static inline void so_store_floats(float* p, so_lanes v) {
        for (int i = 0; i < SO_LANES; i++) p[i] = (float) ((double*) &v)[i];
    }
    #endif

    #if SO_LANES == 8
    #include <immintrin.h>
    typedef struct { __m512i sources; __mmask8 targets; } so_window;
    #define so_store_first(p, v, n) _mm512_mask_storeu_pd(p, (1 << (n)) - 1, v)
    /* Takes the places from `first` on that lie within one register. Returns the next. */
    static inline int so_open(so_window* w, const int32_t* place, int first, int end) {
        __m256i gaps = _mm256_sub_epi32(_mm256_maskz_loadu_epi32((1 << (end - first)) - 1,
                                        place + first), _mm256_set1_epi32(place[first]));
        __mmask8 taken = _mm256_cmplt_epu32_mask(gaps, _mm256_set1_epi32(8));
        taken &= (1 << (end - first)) - 1;
        __m256i bits = _mm256_maskz_sllv_epi32(taken, _mm256_set1_epi32(1), gaps);
        __m128i half = _mm256_castsi256_si128(bits) | _mm256_extracti128_si256(bits, 1);
        half |= _mm_shuffle_epi32(half, 0x4E);
        w->targets = _mm_cvtsi128_si32(half | _mm_shuffle_epi32(half, 0xB1));
        w->sources = _mm512_maskz_expand_epi64(
            w->targets, _mm512_set_epi64(7, 6, 5, 4, 3, 2, 1, 0) + first);
        return first + __builtin_popcount(taken);
    }
    #define so_subtract_through(w, p, v) _mm512_mask_storeu_pd(p, (w)->targets, \\
        _mm512_maskz_loadu_pd((w)->targets, p) - _mm512_permutexvar_pd((w)->sources, v))
    #else
    typedef int so_window;
    static inline void so_store_first(double* p, so_lanes v, int n) {
        for (int i = 0; i < SO_LANES; i++) if (i < n) p[i] = ((double*) &v)[i];
    }
    #define so_open(w, place, first, end) 0
    #define so_subtract_through(w, p, v) (void) (w)
    #endif
    """
    enum:
        LANES "SO_LANES"
        REGISTERS "SO_REGISTERS"

    ctypedef struct Lanes "so_lanes":
        pass
    Lanes zeros "so_zeros"() nogil
    Lanes load "so_load_lanes"(const double* p) nogil
    void store "so_store_lanes"(double* p, Lanes v) nogil
    Lanes load_evens "so_load_evens"(const double* p) nogil  # p[0], p[2] and so on
    Lanes load_floats "so_load_floats"(const float* p) nogil
    void store_floats "so_store_floats"(float* p, Lanes v) nogil
    void store_first "so_store_first"(double* p, Lanes v, int count) nogil
    Lanes plus_multiple "so_plus_multiple"(Lanes start, Lanes v, double t) nogil
    Lanes plus_product "so_plus_multiple"(Lanes start, Lanes v, Lanes w) nogil
    double total "so_total"(Lanes v, Lanes w) nogil  # of all their lanes
    double sum_of_lanes "so_sum_of_lanes"(Lanes v) nogil
    Lanes minus_multiple "so_minus_multiple"(Lanes start, Lanes v, double t) nogil
    Lanes minus "so_minus"(Lanes v, Lanes w) nogil
    Lanes multiple "so_multiple"(Lanes v, double t) nogil
    Lanes product "so_multiple"(Lanes v, Lanes w) nogil

    # Only with eight lanes: some of them, spread over eight consecutive places.
    ctypedef struct Window "so_window":
        pass
    int open_window "so_open"(Window* window, const int32_t* place, int first, int end) nogil
    void subtract_through "so_subtract_through"(const Window* window, double* p, Lanes v) nogil


cdef inline Lanes lanes_at(const stored_t* p) noexcept nogil:
    if stored_t is float:
        return load_floats(p)
    else:
        return load(p)


cdef inline void put_lanes(stored_t* p, Lanes v) noexcept nogil:
    if stored_t is float:
        store_floats(p, v)
    else:
        store(p, v)
