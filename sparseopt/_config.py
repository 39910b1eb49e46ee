"""`show_config`."""

import ctypes
import os
import platform
import sys
import warnings
from importlib import metadata

from . import _blas
from ._direct import cholmod
from ._direct.sparse_qr import has_spqr
from ._ext import cpu, parallel
from ._machine import available_memory, default_threads, format_bytes

_REFERENCE_BLAS = (
    "CHOLMOD uses the reference BLAS, which factors about ten times slower than OpenBLAS."
    " On Debian: apt-get install libopenblas-dev"
)

_INSTRUCTIONS = {
    "baseline": "baseline",
    "avx2": "AVX2, FMA",
    "avx512": "AVX2, FMA; AVX-512 in the panels of a Cholesky factor",
}


class _SymbolInfo(ctypes.Structure):
    _fields_ = (
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    )


def _blas_file(extension: str) -> str | None:
    """The library from which a compiled module gets `dgemm`."""
    try:
        routine = ctypes.CDLL(extension).dgemm_
        info = _SymbolInfo()
        ctypes.CDLL(None).dladdr(ctypes.cast(routine, ctypes.c_void_p), ctypes.byref(info))
        return os.path.realpath(os.fsdecode(info.file))
    except (OSError, AttributeError, TypeError):
        return None


def _describe_blas(file: str | None) -> str:
    if file is None:
        return "unknown"
    for library in _blas.libraries():
        if library.user_api == "blas" and (
            os.path.dirname(library.filepath) == os.path.dirname(file)
            and (library.filepath == file or "libblas" in file)
        ):
            return f"{library.internal_api} {library.version}"
    # Debian keeps each optimised BLAS in a folder named after it, and the reference one in blas/.
    if os.path.basename(os.path.dirname(file)) == "blas":
        warnings.warn(_REFERENCE_BLAS, RuntimeWarning, stacklevel=3)
        return f"reference BLAS. WARNING: {_REFERENCE_BLAS}"
    return file


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(version unknown)"


def show_config() -> None:
    """Print the threads, vector instructions, direct back ends and BLAS in use."""
    module = cholmod.library()
    if module is None:
        direct = "SuperLU (for CHOLMOD, install the [cholmod] extra)"
        pools = [each for each in _blas.libraries() if each.user_api == "blas"]
        pools = [each for each in pools if "scipy." in each.filepath] or pools
        blas = f"{pools[0].internal_api} {pools[0].version}" if pools else "unknown"
    else:
        direct = f"CHOLMOD (scikit-sparse {_version('scikit-sparse')})"
        blas = _describe_blas(_blas_file(module.__file__ or ""))
    openmp = "OpenMP" if parallel.HAS_OPENMP else "built without OpenMP"
    rows = {
        "sparseopt": sys.modules["sparseopt"].__version__,
        "Python": platform.python_version(),
        "NumPy, SciPy": f"{_version('numpy')}, {_version('scipy')}",
        "threads": f"{default_threads()} ({openmp})",
        "vector instructions": _INSTRUCTIONS[cpu.DENSE_INSTRUCTION_SET],
        "direct back end": direct,
        "its BLAS": blas,
        "sparse QR": "SPQR" if has_spqr() else "augmented system by SuperLU",
        "available memory": format_bytes(available_memory()),
    }
    for name, value in rows.items():
        print(f"{name + ':':21}{value}")
