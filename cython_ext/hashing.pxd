# Bits that look random, without a generator's state.

from libc.stdint cimport uint64_t

cdef extern from *:
    """
    #ifdef __SIZEOF_INT128__
    #define so_high_product(a, b) ((uint64_t) ((unsigned __int128) (a) * (b) >> 64))
    #else
    #define so_high_product(a, b) ((a) * (b) >> 32 ^ ((a) >> 32) * (b))
    #endif
    """
    uint64_t high_product "so_high_product"(uint64_t a, uint64_t b) nogil  # or as good a hash
    const uint64_t GOLDEN_STEP "0x9E3779B97F4A7C15ULL"  # 2^64 over the golden ratio


cdef inline uint64_t mixed(uint64_t bits) noexcept nogil:
    """Every input bit reaches every output bit."""
    bits = (bits ^ (bits >> 32)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 29)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 32)


cdef inline uint64_t folded(uint64_t a, uint64_t b) noexcept nogil:
    """As good for two numbers that already look random, in a third of the time."""
    return a * b ^ high_product(a, b)
