"""What this processor offers: the widest kernels that it runs, and the size of its cache."""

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
    #else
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

INSTRUCTION_SET = (
    "avx2" if so_has_avx2() and os.environ.get("SPARSEOPT_NO_AVX2") != "1" else "baseline"
)
DENSE_INSTRUCTION_SET = INSTRUCTION_SET
if INSTRUCTION_SET == "avx2" and so_has_avx512() and os.environ.get("SPARSEOPT_NO_AVX512") != "1":
    DENSE_INSTRUCTION_SET = "avx512"
SECOND_LEVEL_BYTES = so_second_level() if so_second_level() > 0 else 2**20


def kernel_capsule(family):
    """The entry point of one of the `*_kernels` modules."""
    instructions = DENSE_INSTRUCTION_SET if family == "dense_kernels" else INSTRUCTION_SET
    return importlib.import_module(f"sparseopt._ext.{family}_{instructions}").entry
