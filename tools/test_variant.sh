#!/usr/bin/env bash
# Builds a copy of the sources in another way, and runs the tests of the compiled code on it.
#   bounds:   every memory access is checked by AddressSanitizer
#   portable: no OpenMP, and no vector instructions beyond the baseline
set -euo pipefail
python=$(cd "$1/bin" && pwd)/python
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -c --exclude='*.so' --exclude=__pycache__ setup.py pyproject.toml README.md cython_ext sparseopt tests |
    tar -x -C "$copy"
# The C that Cython generates is the same for every variant.
[ ! -d build/cython ] || { mkdir "$copy/build" && cp -a build/cython "$copy/build/"; }
cd "$copy"

case $2 in
bounds)
    SPARSEOPT_BOUNDS_CHECK=1 "$python" setup.py --quiet build_ext --inplace
    # The sanitizer needs the C++ runtime loaded before any library throws an exception.
    LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so.6)"
    export LD_PRELOAD ASAN_OPTIONS=detect_leaks=0
    ;;
portable)
    SPARSEOPT_NO_OPENMP=1 "$python" setup.py --quiet build_ext --inplace
    export SPARSEOPT_NO_AVX2=1
    "$python" -c 'import sparseopt; sparseopt.show_config()' | grep 'without OpenMP'
    ;;
*)
    echo "unknown variant: $2" >&2
    exit 2
    ;;
esac
"$python" -m pytest -q tests/test_{kernels,setup_kernels,cholesky,krylov,preconditioners,input,general_systems,quadratic}.py
