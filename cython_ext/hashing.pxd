# Bits that look random, without a generator's state.

from libc.stdint cimport uint64_t

cdef extern from *:
    const uint64_t GOLDEN_STEP "0x9E3779B97F4A7C15ULL"  # 2^64 over the golden ratio


cdef inline uint64_t mixed(uint64_t bits) noexcept nogil:
    """Every input bit reaches every output bit."""
    bits = (bits ^ (bits >> 32)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 29)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 32)
