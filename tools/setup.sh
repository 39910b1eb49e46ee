#!/usr/bin/env bash
# Makes a virtual environment with sparseopt and, where it can, SuiteSparse and OpenBLAS.
# Usage: tools/setup.sh VENV. SPARSEOPT_NO_SUITESPARSE=1 leaves SuiteSparse out.
# WRAPPER_FLAGS=-O0 builds its Python wrappers in a fraction of the time.
set -euo pipefail
venv=$1
python=${PYTHON:-python3}

# Installs the Debian packages that are missing. Fails, after printing the command, if it cannot.
install_packages() {
    local missing=() package sudo=()
    if command -v dpkg-query >/dev/null; then
        for package in "$@"; do
            dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
                missing+=("$package")
        done
    else
        missing=("$@")
    fi
    [ ${#missing[@]} -eq 0 ] && return 0
    [ "$(id -u)" -eq 0 ] || sudo=(sudo -n)
    if command -v apt-get >/dev/null && "${sudo[@]}" true 2>/dev/null; then
        echo "Installing ${missing[*]}"
        "${sudo[@]}" apt-get update -qq || true
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null && return 0
    fi
    echo "Cannot install system packages here. On Debian, run:"
    echo "    sudo apt-get install ${missing[*]}"
    return 1
}

has_python() {
    "$python" -c 'import ensurepip, os, sysconfig, venv
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))' 2>/dev/null
}

# Prints the scikit-sparse line that builds on the installed SuiteSparse, or fails.
scikit_sparse_line() {
    printf '#include <cholmod.h>\nSUITESPARSE_MAIN_VERSION SUITESPARSE_SUB_VERSION\n' |
        cc -I/usr/include/suitesparse -E -P - 2>/dev/null | tail -n 1 | {
        read -r major minor || return 1
        if [ "$major" -gt 7 ] || { [ "$major" -eq 7 ] && [ "$minor" -ge 4 ]; }; then
            echo 'scikit-sparse>=0.5,<0.6'
        else
            echo 'scikit-sparse>=0.4.16,<0.5'
        fi
    }
}

command -v cc >/dev/null || install_packages gcc libc6-dev
has_python || install_packages python3 python3-venv python3-dev ca-certificates
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
    echo "sparseopt needs Python 3.11 or later. Name one with: make PYTHON=python3.11 ..."
    exit 1
}

install_suitesparse_wrappers() {
    local line
    line=$(scikit_sparse_line) || return 1
    echo "Building $line"
    export CPPFLAGS="-I/usr/include/suitesparse ${CPPFLAGS:-}"
    export CFLAGS="${WRAPPER_FLAGS:--O2} -g0 -DNDEBUG" CXXFLAGS="${WRAPPER_FLAGS:--O2} -g0 -DNDEBUG"
    "${pip[@]}" --no-deps "$line" || return 1
    # scikit-sparse 0.4 has no QR; this wraps the same SPQR.
    [[ $line != *0.4* ]] || "${pip[@]}" sparseqr || echo "Going on without SPQR."
}

[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
echo "Installing the Python packages into $venv"
"${pip[@]}" 'setuptools>=77' 'Cython>=3.1' 'numpy>=2.0' 'scipy>=1.17'

if [ "${SPARSEOPT_NO_SUITESPARSE:-}" != 1 ]; then
    install_packages g++ libsuitesparse-dev libopenblas-dev || true
    # This build is serial, so it runs beside ours.
    install_suitesparse_wrappers || {
        echo "Going on without CHOLMOD: SciPy's SuperLU takes its place."
        echo "Once SuiteSparse is installed, run: rm $venv/.ready && make setup"
    } &
fi
echo "Building the kernels (a few minutes)"
"$venv/bin/python" setup.py --quiet build_ext --inplace
"${pip[@]}" --no-build-isolation --editable '.[test]'
wait
