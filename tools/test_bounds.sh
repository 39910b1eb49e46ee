#!/usr/bin/env bash
# Runs the tests of the compiled code on a copy whose every memory access AddressSanitizer checks.
set -euo pipefail
python=$(cd "$1/bin" && pwd)/python
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -c --exclude='*.so' --exclude=__pycache__ setup.py pyproject.toml README.md cython_ext sparseopt perf tests |
    tar -x -C "$copy"
# The C that Cython generates is the same for every kind of build.
[ ! -d build/cython ] || { mkdir "$copy/build" && cp -a build/cython "$copy/build/"; }
cd "$copy"

[ "${BOUNDS_TESTS:-all}" != core ] || export SPARSEOPT_BASELINE_ONLY=1
SPARSEOPT_BOUNDS_CHECK=1 "$python" setup.py --quiet build_ext --inplace
# The sanitizer needs the C++ runtime loaded before any library throws an exception.
LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so.6)"
export LD_PRELOAD ASAN_OPTIONS=detect_leaks=0 OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive
export SPARSEOPT_EXAMPLES=20
files=(tests/test_{kernels,locality,vectors,setup_kernels,flattening,cholesky,dense_kernels,static_lu,preconditioners,multigrid,unsymmetric_multigrid,grid_multigrid,input,assembly,relay}.py)
if [ "${BOUNDS_TESTS:-all}" != core ]; then
    files+=(tests/test_{krylov,columns,covariance,general_systems,bicgstab,quadratic,bounds,covariates,masked_heavy_rows,absorption,spells,column_groups,trial,tangled_graphs,node_multigrid,padded_nodes,solids,rescaled_multigrid,periodic_grids,grid_layouts,block_triangular}.py)
    # The AVX2 and AVX-512 products have some code of their own.
    "$python" -m pytest -q -n 2 tests/test_{kernels,locality,dense_kernels,static_lu,grid_multigrid,node_multigrid,spells}.py
fi
SPARSEOPT_NO_AVX2=1 "$python" -m pytest -q -n 2 "${files[@]}"
