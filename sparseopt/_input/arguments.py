"""Scalars, choices and vectors. Every error names its argument."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._ext.vectors import inner
from .._machine import Memory, default_threads
from .._types import Array, Callback

_MOST_THREADS = 256
_FLAGS = (bool, np.bool_)
_FLOAT64 = np.dtype(np.float64)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def _scalar(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def nonnegative(name: str, value: Any, *, finite: bool = True) -> float:
    if type(value) is float and 0 <= value < math.inf:
        return value
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    number = float(value)
    if not number >= 0 or (finite and number == math.inf):
        raise ValueError(f"{name} must be {'finite and ' * finite}not negative; got {value!r}")
    return number


def positive(name: str, value: Any) -> float:
    if not (number := nonnegative(name, value)):
        raise ValueError(f"{name} must be positive; got {value!r}")
    return number


def integer(name: str, value: Any, least: int) -> int:
    value = _scalar(value)
    whole = isinstance(value, float) and value.is_integer()
    if isinstance(value, bool) or not (whole or isinstance(value, numbers.Integral)):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value!r}")
    return int(value)


def optional_flag(name: str, value: object) -> bool | None:
    if value is not None and not isinstance(value, _FLAGS):
        raise TypeError(f"{name} must be True, False or None; got {value!r}")
    return None if value is None else bool(value)


def floating_type(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32, float64, complex64 or complex128: the one that `dtype` is computed in."""
    if dtype is _FLOAT64 or dtype.kind in "biu":
        return _FLOAT64
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    raise TypeError(f"{name} must hold numbers; got dtype {dtype}")


def dense(name: str, value: Any) -> Array:
    """`value` as a contiguous floating-point array, which may be the caller's own."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill them first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    return contiguous(array, floating_type(name, array.dtype))


def contiguous(array: Array, dtype: Any) -> Array:
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.aligned else array.copy()


def vector(name: str, value: Any, length: int, of: str) -> Array:
    """A finite vector of shape (length,) or (length, 1)."""
    return vectors(name, value, length, of, several=False)


def vectors(name: str, value: Any, length: int, of: str, *, several: bool = True) -> Array:
    """The same, or a matrix of such columns."""
    array = dense(name, value.toarray() if hasattr(value, "toarray") else value)
    columns = array.shape[1] if several and array.ndim == 2 and array.shape[1] else 1
    if array.shape not in ((length,), (length, columns)):
        raise ValueError(
            f"{name} must be a vector with one entry for each of the {length} {of}"
            f"{', or a matrix of such columns' * several}; got shape {array.shape}"
        )
    parts = array.reshape(-1).view(array.real.dtype) if array.dtype.kind == "c" else array
    if not math.isfinite(inner(parts, parts)) and not (finite := np.isfinite(array)).all():
        index = int(np.argmin(finite))
        place = index if columns == 1 else "{}, {}".format(*divmod(index, columns))
        raise ValueError(f"{name} must be finite; {name}[{place}] is {array.flat[index]}")
    return array


class Resources(NamedTuple):
    threads: int
    memory: Memory


def resources(threads: object, memory_limit: object) -> Resources:
    count = default_threads() if threads is None else integer("threads", threads, 1)
    limit = (
        None if memory_limit is None else nonnegative("memory_limit", memory_limit, finite=False)
    )
    return Resources(min(count, _MOST_THREADS), Memory(limit))


class Stopping(NamedTuple):
    """When to stop, as the caller put it; None leaves the choice to the solver."""

    rtol: float | None = None
    atol: float | None = None
    maxiter: int | None = None
    callback: Callback | None = None
    progress: bool = False
    is_default: bool = False  # whether `rtol` was filled in by the solver

    def overridden(
        self,
        rtol: object,
        atol: object,
        maxiter: object,
        callback: Callback | None,
        progress: object = False,
    ) -> "Stopping":
        """With each argument that is not None checked and put in place."""
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable; got {callback!r}")
        return Stopping(
            self.rtol if rtol is None else nonnegative("rtol", rtol),
            self.atol if atol is None else nonnegative("atol", atol),
            self.maxiter if maxiter is None else integer("maxiter", maxiter, 0),
            self.callback if callback is None else callback,
            bool(optional_flag("progress", progress)),
        )
