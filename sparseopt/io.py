"""Reads matrices and vectors, and writes solutions.

The format is told from the content: Matrix Market, NumPy's ``.npy`` and ``.npz``, SciPy's sparse
``.npz``, MATLAB's ``.mat`` up to version 7, and CSV or text; any of them may be gzipped. Nothing is
ever unpickled. A file that cannot be read for certain raises ValueError with its name, the cause
and, for text, the line. One that claims more than memory holds raises MemoryError.
"""

import contextlib
import gzip
import io
import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from scipy import sparse

from ._files import atomic, binary, matrix_market, table, text
from ._input import arguments, sparse_formats
from ._machine import Memory
from ._types import Array, MatrixLike

__all__ = ["read_matrix", "read_problem", "read_vector", "write_vector"]

_Path = str | os.PathLike[str]
_SNIFFED_BYTES = 4096


@contextlib.contextmanager
def _naming(path: _Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path}: the gzip data is cut off or damaged: {error}") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError as error:
        raise MemoryError(f"{path}: {str(error) or 'it does not fit in memory'}") from None


def _parsed(stream: IO[bytes], suffixes: list[str], decimal: str | None) -> binary.Variables:
    start = stream.read(_SNIFFED_BYTES)
    stream.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return {"array": binary.read_npy(stream)}
    if start.startswith(b"PK\x03\x04"):
        return binary.read_npz(stream)
    is_version_4 = ".mat" in suffixes and b"\0\0" in start[:4]
    if (start.startswith(b"MATLAB ") and b"MAT-file" in start[:30]) or is_version_4:
        return binary.read_mat(stream)
    words = start.decode(text.encoding_of(start) or "utf-8", "replace").replace("\r", "\n")
    if matrix_market.has_banner(words):
        return {"matrix": matrix_market.read(stream)}
    if ".mtx" in suffixes and start:
        raise ValueError("line 1: the %%MatrixMarket banner is missing")
    return {"table": table.read(text.decoded(stream.read()), decimal)}


def _variables(path: _Path, decimal: str | None) -> binary.Variables:
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    with open(path, "rb") as file:
        stream: Any = file if file.seekable() else io.BytesIO(file.read())
        is_packed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        stream = gzip.GzipFile(fileobj=stream) if is_packed else stream
        return _parsed(stream, suffixes, decimal)


def _chosen(variables: binary.Variables, name: str | None, usual: str) -> str:
    listing = ", ".join(variables) or "no numbers"
    if name is not None:
        if name not in variables:
            raise ValueError(f"it has no variable {name!r}; it holds {listing}")
        return name
    for name in (f"Problem.{usual}", usual):
        if name in variables:
            return name
    # A matrix has several rows and columns, and a vector has not.
    is_matrix = {
        name: value.ndim == 2 and min(value.shape) > 1 for name, value in variables.items()
    }
    fitting = [
        name
        for name, value in variables.items()
        if is_matrix[name] == (usual == "A") and max(value.shape, default=0) > 1
    ]
    for names in (list(variables), fitting):
        if len(names) == 1:
            return names[0]
    raise ValueError(f"it holds {listing}, and none is called {usual}; name the variable to read")


def _as_matrix(value: Any) -> Any:
    if value.ndim != 2:
        raise ValueError(f"a matrix must be two-dimensional; it has shape {value.shape}")
    if not sparse.issparse(value):
        return arguments.dense("it", value)
    matrix = sparse_formats.to_rows("matrix", value)
    sparse_formats.require_in_range("matrix.indices", matrix.columns, matrix.shape[1])
    return matrix.to_scipy()


def _as_vectors(value: Any, rows: int | None = None) -> Array:
    if not isinstance(value, np.ndarray):
        Memory().require(16.0 * math.prod(value.shape), "as a dense array, it")
        value = _as_matrix(value.reshape(-1, 1) if value.ndim == 1 else value).toarray()
    array = arguments.dense("it", value)
    if array.ndim > 2:
        raise ValueError(f"a vector must have one or two dimensions; it has shape {array.shape}")
    is_one_vector = array.ndim < 2 or array.shape[1] == 1 or (len(array) == 1 and rows != 1)
    return array.reshape(-1) if is_one_vector else array


def _checked_decimal(decimal: str | None) -> str | None:
    return None if decimal is None else arguments.choice("decimal", decimal, (".", ","))


def read_matrix(path: _Path, *, variable: str | None = None, decimal: str | None = None) -> Any:
    """A CSR array, or a NumPy array if the file is dense.

    Parameters
    ----------
    variable : str, optional
        In a file with several: by default ``Problem.A``, ``A``, or the only matrix.
    decimal : {".", ","}, optional
        The decimal mark of a CSV or text file that leaves it in doubt.
    """
    decimal = _checked_decimal(decimal)
    with _naming(path):
        variables = _variables(path, decimal)
        return _as_matrix(variables[_chosen(variables, variable, "A")])


def read_vector(path: _Path, *, variable: str | None = None, decimal: str | None = None) -> Array:
    """A vector from one column or one row; from several columns, a matrix of vectors.

    `variable` is by default ``Problem.b``, ``b``, or the only vector; `decimal` is as for
    `read_matrix`.
    """
    decimal = _checked_decimal(decimal)
    with _naming(path):
        variables = _variables(path, decimal)
        return _as_vectors(variables[_chosen(variables, variable, "b")])


def read_problem(
    path: _Path, *, variable: str | None = None, decimal: str | None = None
) -> tuple[Any, Array | None]:
    """The matrix of `read_matrix`, and the variable ``b`` beside it, or None if there is none."""
    decimal = _checked_decimal(decimal)
    with _naming(path):
        variables = _variables(path, decimal)
        name = _chosen(variables, variable, "A")
        A, beside = _as_matrix(variables[name]), "".join(name.rpartition(".")[:2]) + "b"
        has_b = beside in variables and beside != name
        return A, _as_vectors(variables[beside], A.shape[0]) if has_b else None


def _output_format(path: _Path) -> str:
    for ending in (".npy", ".mtx", ".mtx.gz"):
        if os.fspath(path).lower().endswith(ending):
            return ending
    raise ValueError(f"{path}: the name of an output must end in .npy, .mtx or .mtx.gz")


def write_vector(path: _Path, x: MatrixLike) -> None:
    """Write a vector, or a matrix of them, at full precision: ``.npy``, ``.mtx`` or ``.mtx.gz``.

    The file is replaced whole or not at all.
    """
    ending, x = _output_format(path), arguments.dense("x", x)
    if x.ndim not in (1, 2):
        raise ValueError(f"x must have one or two dimensions; got shape {x.shape}")
    with atomic.replacing(Path(path)) as stream:
        if ending == ".npy":
            np.save(stream, x, allow_pickle=False)
            return
        written = io.BytesIO()
        columns = (x[:, None] if x.ndim == 1 else x).astype(np.promote_types(x.dtype, np.float64))
        scipy.io.mmwrite(written, columns, precision=17, symmetry="general")
        data = written.getvalue()
        stream.write(gzip.compress(data, mtime=0) if ending == ".mtx.gz" else data)
