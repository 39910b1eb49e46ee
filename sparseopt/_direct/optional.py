"""Loads the optional SuiteSparse wrappers on first use."""

import functools
import importlib
import os
from types import ModuleType

from .. import _blas


def load(name: str) -> ModuleType | None:
    """The module, unless it is missing or SPARSEOPT_NO_SUITESPARSE=1 hides it."""
    return None if os.environ.get("SPARSEOPT_NO_SUITESPARSE") == "1" else _imported(name)


@functools.cache
def _imported(name: str) -> ModuleType | None:
    try:
        module = importlib.import_module(name)
    except ImportError:
        return None
    _blas.find_libraries_again()  # it brings a BLAS of its own
    return module
