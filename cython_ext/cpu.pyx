"""What this processor offers: the widest kernels that it runs, and the sizes of its caches."""

import importlib
import os

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    static int so_has_avx2(void) {
        __builtin_cpu_init();
        return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    }
    #define so_has_avx512() \\
        (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl"))
    #include <cpuid.h>
    static long so_near_third_level(void) {
        unsigned a, b, sets, d;
        __builtin_cpu_init();
        if (!__builtin_cpu_is("amd") || !__get_cpuid_count(0x8000001D, 3, &a, &b, &sets, &d)
            || (a >> 5 & 7) != 3) return 0;
        return ((b >> 22) + 1L) * ((b >> 12 & 1023) + 1) * ((b & 4095) + 1) * (sets + 1);
    }
    static int so_amd_family(void) {
        unsigned a, b, c, d;
        __builtin_cpu_init();
        if (!__builtin_cpu_is("amd") || !__get_cpuid(1, &a, &b, &c, &d)) return 0;
        return (a >> 8 & 15) + (a >> 20 & 255);
    }
    #else
    #define so_near_third_level() 0
    #define so_amd_family() 0
    static int so_has_avx2(void) { return 0; }
    #define so_has_avx512() 0
    #endif
    #ifdef __GLIBC__
    #include <unistd.h>
    static long so_second_level(void) { return sysconf(_SC_LEVEL2_CACHE_SIZE); }
    #else
    static long so_second_level(void) { return 0; }
    #endif
    """
    bint so_has_avx2()
    bint so_has_avx512()
    long so_second_level()
    long so_near_third_level()
    int so_amd_family()

INSTRUCTION_SET = (
    "avx2" if so_has_avx2() and os.environ.get("SPARSEOPT_NO_AVX2") != "1" else "baseline"
)
DENSE_INSTRUCTION_SET = INSTRUCTION_SET
if INSTRUCTION_SET == "avx2" and so_has_avx512() and os.environ.get("SPARSEOPT_NO_AVX512") != "1":
    DENSE_INSTRUCTION_SET = "avx512"
SECOND_LEVEL_BYTES = so_second_level() if so_second_level() > 0 else 2**20
# AMD's third level serves a few cores, and is nearly as good for scattered reads as a second.
NEAR_THIRD_LEVEL_BYTES = so_near_third_level()
# From Zen 5 on, a core awaits over a hundred cache lines at once, and not about twenty.
AWAITS_MANY_LINES = so_amd_family() >= 26


def kernel_capsule(family):
    """The entry point of one of the `*_kernels` modules."""
    instructions = DENSE_INSTRUCTION_SET if family == "dense_kernels" else INSTRUCTION_SET
    return importlib.import_module(f"sparseopt._ext.{family}_{instructions}").entry
