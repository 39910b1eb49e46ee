#!/usr/bin/env bash
# Tests the leanest installation, outside the checkout: a wheel built from the sdist without OpenMP,
# run without AVX2, SuiteSparse or any extra.
# With `all` as a second argument, also installs an ordinary build from the sdist and from a git URL.
set -euo pipefail
python=$(cd "$1/bin" && pwd)/python
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m pip install --quiet --disable-pip-version-check build
# From a copy, so that the checkout's own build stays as it is.
mkdir "$scratch/source"
git ls-files -z --cached --others --exclude-standard | tar -c --null -T - | tar -x -C "$scratch/source"
cd "$scratch"
SPARSEOPT_NO_OPENMP=1 "$python" -m build --outdir dist source >build.log 2>&1 || {
    cat build.log
    exit 1
}

"$python" -m venv --without-pip venv
pip=("$python" -m pip --python venv/bin/python --quiet --disable-pip-version-check)
unset PYTHONPATH

install_and_solve() {
    "${pip[@]}" install --no-compile "$1"
    venv/bin/python -c 'import numpy, scipy.sparse, sparseopt.gallery
A, b = sparseopt.gallery.gradient_2d(120)
scipy.sparse.save_npz("A.npz", A)
numpy.save("b.npy", b)'
    for method in auto cholesky; do
        venv/bin/sparseopt solve A.npz b.npy --method $method -o x.npy >/dev/null
        venv/bin/python -c 'import numpy, scipy.sparse
A = scipy.sparse.load_npz("A.npz")
r = numpy.load("b.npy") - A @ numpy.load("x.npy")
assert abs(A.T @ r).max() < 1e-7 * abs(r).max()'
    done
    echo "installed and solved: ${1##*/}"
}

install_and_solve dist/*.whl
venv/bin/python -c 'import sparseopt; sparseopt.show_config()' | grep 'without OpenMP'
"${pip[@]}" install --no-compile pytest hypothesis
cp -r "$checkout/tests" .
SPARSEOPT_NO_AVX2=1 OPENBLAS_NUM_THREADS=1 venv/bin/python -m pytest -q -W error -o pythonpath=tests \
    tests/test_{kernels,locality,setup_kernels,cholesky,krylov,preconditioners,columns,lstsq,solve}.py

if [ "${2:-}" = all ]; then
    for source in dist/*.tar.gz "git+file://$checkout"; do
        "${pip[@]}" uninstall --yes sparseopt
        install_and_solve "$source"
    done
fi
