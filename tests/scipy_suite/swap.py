"""A pytest plugin that puts our functions in SciPy's place before SciPy's tests import them."""

import importlib
import os
import types

import scipy._lib._array_api
import scipy.optimize
import scipy.sparse.linalg

import sparseopt.linalg
import sparseopt.optimize
from sparseopt._compat import bounded, direct, least_squares, square

NAMES = ["cg", "minres", "gmres", "lsqr", "lsmr", "spsolve", "factorized"]

# We must still reach the originals, for the input that we hand over.
originals = types.SimpleNamespace(
    **{
        name: getattr(scipy.sparse.linalg, name)
        for name in [*NAMES, "aslinearoperator", "LinearOperator"]
    }
)
for module in (direct, least_squares, square):
    module.scipy_linalg = originals
direct.CHOLESKY_FROM = 0  # SciPy's examples are tiny

# From 1.18, SciPy's tests look up each function's array back ends.
capabilities = getattr(scipy._lib._array_api, "xp_capabilities_table", {})
for name in NAMES:
    if getattr(originals, name) in capabilities:
        capabilities[getattr(sparseopt.linalg, name)] = capabilities[getattr(originals, name)]

for package in ("", "._isolve", "._dsolve"):
    module = importlib.import_module(f"scipy.sparse.linalg{package}")
    for name in NAMES:
        if callable(getattr(module, name, None)):
            setattr(module, name, getattr(sparseopt.linalg, name))

bounded.scipy = types.SimpleNamespace(optimize=types.SimpleNamespace(**vars(scipy.optimize)))
scipy.optimize.lsq_linear, scipy.optimize.nnls = (
    sparseopt.optimize.lsq_linear,
    sparseopt.optimize.nnls,
)
if os.environ.get("WITHOUT_LAWSON_HANSON"):
    bounded.LAWSON_HANSON_UP_TO = 0
NAMES += sparseopt.optimize.__all__


def pytest_collection_modifyitems(items):
    for item in items:
        used = [getattr(item.module, name) for name in NAMES if hasattr(item.module, name)]
        assert used and all(each.__module__.startswith("sparseopt") for each in used), item.nodeid
