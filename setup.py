"""Build cython_ext/ into the private package sparseopt._ext.

SPARSEOPT_NO_OPENMP=1 builds without threads. SPARSEOPT_BOUNDS_CHECK=1 checks every memory access
(AddressSanitizer: the kernels use raw pointers, which Cython's own checks do not see).
SPARSEOPT_BASELINE_ONLY=1 builds only baseline kernels; run that build with SPARSEOPT_NO_AVX2=1.
"""

import multiprocessing
import os
import platform
import sys
import tempfile
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

SOURCES = Path("cython_ext")
STAGE = Path("build/cython/sparseopt/_ext")
JOBS = min(os.cpu_count() or 1, 8)
ON_X86 = platform.machine().lower() in ("x86_64", "amd64")
WITHOUT_AVX2 = os.environ.get("SPARSEOPT_BASELINE_ONLY") == "1"

# Each kernel file is compiled once for every instruction set; `cpu` picks one at import.
INSTRUCTION_SETS = ("baseline", "avx2") if ON_X86 and not WITHOUT_AVX2 else ("baseline",)
# Only arithmetic on dense blocks gains from still wider registers.
WIDER_SETS = {"dense_kernels": ("avx512",) * ("avx2" in INSTRUCTION_SETS)}
SET_FLAGS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512vl", "-mfma"]}
# Sums may be regrouped into SIMD lanes; NaN and infinity keep their meaning.
REGROUP_SUMS = ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]
KERNEL_FLAGS = {
    "vector_kernels": REGROUP_SUMS,
    "simd_kernels": REGROUP_SUMS,
    "diagonal_kernels": [],
    "stencil_kernels": [],
    "basis_kernels": REGROUP_SUMS,
    "grid_kernels": REGROUP_SUMS,
    "batch_kernels": [],
    "batch_smoothing_kernels": [],
    "envelope_kernels": [],
    "dense_kernels": [],
    "substitution_kernels": ["-fno-tree-vectorize"],
    "bit_kernels": [],
    "scan_kernels": [],
    "spell_kernels": ["-fno-tree-vectorize"],
    "box_kernels": REGROUP_SUMS,
    # Emulated gathers cost more than they save on short rows.
    "csr_kernels": ["-fno-tree-vectorize"],
    "smoothing_kernels": ["-fno-tree-vectorize"],
    "node_kernels": ["-fno-tree-vectorize", "-fno-signed-zeros"],
    "far_kernels": ["-fno-tree-vectorize"],
    "tile_kernels": ["-fno-tree-vectorize"],
    "triangular_kernels": ["-fno-tree-vectorize"],
}
OPTIONAL_FLAGS = (
    "-fno-wrapv",
    # GCC would jam our passes over diagonals into one loop of slow gathers.
    "-fno-loop-unroll-and-jam",
    # Many Intel processors decode a loop anew each time if a jump in it crosses such a boundary.
    "-Wa,-mbranches-within-32B-boundaries",
)
OPENMP_TRIAL = "#include <omp.h>\nint main(void) { return !omp_get_max_threads(); }"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,
}


def stage_sources() -> list[Path]:
    """Copy the sources into a package-shaped folder, from which Cython takes module names."""
    STAGE.mkdir(parents=True, exist_ok=True)
    (STAGE / "__init__.py").touch()
    (STAGE.parent / "__init__.py").touch()
    staged = []
    for source in sorted(SOURCES.glob("*.p[xy][dx]")):
        names = [source.name]
        if source.stem in KERNEL_FLAGS:
            sets = INSTRUCTION_SETS + WIDER_SETS.get(source.stem, ())
            names = [f"{source.stem}_{name}.pyx" for name in sets]
        for target in (STAGE / name for name in names):
            if not target.exists() or target.read_bytes() != source.read_bytes():
                target.write_bytes(source.read_bytes())
            staged.append(target)
    return [path for path in staged if path.suffix == ".pyx"]


class BuildKernels(build_ext):
    """Choose flags for the compiler at hand."""

    def run(self) -> None:
        if self.inplace:  # so that editable installs reuse what is already compiled
            self.build_lib = "build/in-place"
        super().run()

    def build_extensions(self) -> None:
        self.parallel = JOBS
        msvc = self.compiler.compiler_type == "msvc"
        openmp = ["/openmp"] if msvc else ["-fopenmp"]
        link_openmp = [] if msvc else openmp
        if os.environ.get("SPARSEOPT_NO_OPENMP") == "1" or not self.builds(
            OPENMP_TRIAL, openmp, link_openmp
        ):
            print("Building without OpenMP: sparseopt will use one thread.", file=sys.stderr)
            openmp = link_openmp = []
        common = [] if msvc else ["-O3", "-g0", "-fno-math-errno", "-Wno-unused-function"]
        for flag in () if msvc else OPTIONAL_FLAGS:
            common += [flag] * self.builds("int main(void) { return 0; }", [flag, "-Werror"], [])
        checks = ["-fsanitize=address"] * (os.environ.get("SPARSEOPT_BOUNDS_CHECK") == "1")
        for extension in self.extensions:
            name = extension.name.rpartition(".")[2]
            flags = common + ([] if msvc else KERNEL_FLAGS.get(name.rpartition("_")[0], []))
            if (instructions := name.rpartition("_")[2]) in SET_FLAGS:
                flags += [f"/arch:{instructions.upper()}"] if msvc else SET_FLAGS[instructions]
            threaded = name in ("parallel", "workers")
            extension.extra_compile_args = flags + openmp * threaded + (checks and ["-Og", *checks])
            extension.extra_link_args = link_openmp * threaded + checks
        super().build_extensions()

    def builds(self, program: str, flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            trial = Path(folder, "trial.c")
            trial.write_text(program + "\n")
            try:
                objects = self.compiler.compile([str(trial)], folder, extra_postargs=flags)
                self.compiler.link_executable(objects, "trial", folder, extra_postargs=link_flags)
            except CCompilerError:
                return False
        return True


if __name__ == "__main__":
    extensions = [
        Extension(
            f"sparseopt._ext.{path.stem}",
            [path.as_posix()],
            include_dirs=[numpy.get_include()],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        )
        for path in stage_sources()
    ]
    setup(
        ext_modules=cythonize(
            extensions,
            include_path=["build/cython"],
            compiler_directives=DIRECTIVES,
            # Workers that are not forked would run this script again.
            nthreads=JOBS if multiprocessing.get_start_method() == "fork" else 0,
            quiet=True,
        ),
        cmdclass={"build_ext": BuildKernels},
    )
