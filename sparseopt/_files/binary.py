"""NumPy's and MATLAB's files. Nothing is unpickled, and no size is believed unchecked."""

import contextlib
import math
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io
from scipy import sparse

from .._machine import Memory

Variables = dict[str, Any]


@contextlib.contextmanager
def _as_damage(kind: str) -> Iterator[None]:
    """These readers meet a damaged file with every sort of exception."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"it is cut off or damaged as {kind}: {error}") from None


def _require_room(shape: tuple[int, ...], entry: int) -> None:
    claim = " x ".join(f"{size:,}" for size in shape)
    Memory().require(float(entry) * math.prod(shape), f"its header claims {claim} entries, which")


def read_npy(stream: IO[bytes]) -> Any:
    with _as_damage("a NumPy array"):
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        formats = np.lib.format
        header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, _, dtype = header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    _require_room(shape, dtype.itemsize)
    stream.seek(0)
    with _as_damage("a NumPy array"):
        return np.lib.format.read_array(stream, allow_pickle=False)


def read_npz(stream: IO[bytes]) -> Variables:
    with _as_damage("a NumPy archive"):
        archive = zipfile.ZipFile(stream)
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise ValueError("it is a zip file without NumPy arrays; save a spreadsheet as CSV")
    unpacked = sum(archive.getinfo(name).file_size for name in names)
    Memory().require(unpacked, "what it holds")
    variables = {}
    for name in names:
        with _as_damage("a NumPy archive"):
            member = archive.open(name)
        with member:
            variables[name.removesuffix(".npy")] = read_npy(member)
    if not {"format", "shape", "data"} <= variables.keys():
        return variables
    with _as_damage("a SciPy sparse matrix"):
        _require_room((sum(map(int, variables["shape"])),), 8)
        variables.clear()
        stream.seek(0)
        return {"matrix": sparse.load_npz(stream)}


def _flattened(prefix: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{prefix}.{field}", value.flat[0][field])
    elif sparse.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        yield prefix, value


def read_mat(stream: Any) -> Variables:
    """The numeric variables, with the fields of a struct named as in `Problem.A`."""
    if stream.read(10) == b"MATLAB 7.3":
        raise ValueError("it is a MATLAB 7.3 (HDF5) file; save it with save(name, '-v7')")
    stream.seek(0)
    with _as_damage("a MATLAB file"):
        for _, shape, kind in scipy.io.whosmat(stream):
            _require_room((sum(shape),) if kind in ("sparse", "logical") else shape, 8)
        stream.seek(0)
        loaded = scipy.io.loadmat(stream, spmatrix=False)
    named = ((name, value) for name, value in loaded.items() if not name.startswith("__"))
    return dict(pair for name, value in named for pair in _flattened(name, value))
