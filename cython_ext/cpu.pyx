"""Chooses the widest kernels that this processor runs."""

import importlib
import os

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    static int so_has_avx2(void) {
        __builtin_cpu_init();
        return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    }
    #else
    static int so_has_avx2(void) { return 0; }
    #endif
    """
    bint so_has_avx2()

INSTRUCTION_SET = (
    "avx2" if so_has_avx2() and os.environ.get("SPARSEOPT_NO_AVX2") != "1" else "baseline"
)


def kernel_capsule(family):
    """The entry point of one of the `*_kernels` modules."""
    return importlib.import_module(f"sparseopt._ext.{family}_{INSTRUCTION_SET}").entry
