#!/usr/bin/env bash
# Builds an sdist, and from it a wheel, as pip would; installs that outside the checkout; solves.
# With `all` as a second argument, also installs straight from the sdist and from a git URL.
set -euo pipefail
python=$(cd "$1/bin" && pwd)/python
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m pip install --quiet --disable-pip-version-check build
"$python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 || {
    cat "$scratch/build.log"
    exit 1
}
sources=("$scratch"/dist/*.whl)
[ "${2:-}" != all ] || sources+=("$scratch"/dist/*.tar.gz "git+file://$checkout")

cd "$scratch"
"$python" -m venv venv
for source in "${sources[@]}"; do
    venv/bin/python -m pip install --quiet --disable-pip-version-check "$source"
    venv/bin/python - <<'PYTHON'
import sys

import sparseopt as so
from sparseopt import gallery

assert so.__file__.startswith(sys.prefix)
A, b = gallery.gradient_2d(120)
for method in ("auto", "cholesky"):
    r = b - A @ so.lstsq(A, b, method=method).x
    assert abs(A.T @ r).max() < 1e-7 * abs(r).max()
PYTHON
    echo "installed and solved: ${source##*/}"
    venv/bin/python -m pip uninstall --quiet --yes sparseopt
done
