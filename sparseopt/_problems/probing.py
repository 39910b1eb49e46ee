"""What a few random products reveal about a matrix that is known only by its products."""

import math

import numpy as np
from scipy import special

from .._ext.operators import Operator
from .._input.matrices import Functions
from .._types import Array, Vector, VectorMap
from .base import largest_magnitude

_PROBES = 16
_ROW_PROBES = 6
_SAMPLE = 2000
_UNEVEN_IMAGE = 2000.0  # chance alone makes the largest entry some 40 times a light one
WRONG_ADJOINT = "A.rmatvec is not the transpose of A.matvec: u'(A v) != (A'u)'v"


class MissingAdjoint(TypeError):
    pass


def _product(function: VectorMap, x: Array, single: bool, name: str = "A") -> Vector:
    y = np.asarray(function(x.astype(np.float32 if single else np.float64)), np.float64)
    if not np.isfinite(y).all():
        raise ValueError(f"{name} must be finite; a product with it gave NaN or infinity")
    return y.copy()


def is_adjoint(A: Functions, adjoint: VectorMap, name: str = "A") -> tuple[bool, float]:
    """Whether u'(A v) = (adjoint u)'v for random u and v; and the size of the entries of A v."""
    random = np.random.default_rng(0)
    u, v = random.standard_normal(A.shape[0]), random.standard_normal(A.shape[1])
    try:
        back = _product(adjoint, u, A.single, name)
    except NotImplementedError:
        raise MissingAdjoint("A needs rmatvec: least squares multiplies by its transpose") from None
    image = _product(A.forward, v, A.single, name)
    size = max(largest_magnitude(image), largest_magnitude(back))
    if size == 0:
        return True, 0.0
    image, back = image / size, back / size
    spread = math.sqrt(np.sum(image**2) + np.sum(back**2))  # of either side, over u and v
    gap = abs(np.sum(u * image) - np.sum(back * v))
    return bool(gap <= (1e-4 if A.single else 1e-6) * spread), size


def column_norms(A: Functions) -> tuple[Vector, Vector]:
    """Estimates of the column norms, and the same with the sampling noise smoothed out."""
    m, n = A.shape
    if n <= 2 * _PROBES:
        exact = [np.hypot.reduce(_product(A.forward, unit, A.single)) for unit in np.eye(n)]
        return np.array(exact), np.array(exact)
    norms = np.zeros(n)
    if m <= 2 * _PROBES:
        for unit in np.eye(m):
            norms = np.hypot(norms, _product(A.adjoint, unit, A.single))
        return norms, norms
    random = np.random.default_rng(1)
    for _ in range(_PROBES):
        norms = np.hypot(norms, _product(A.adjoint, random.standard_normal(m), A.single))
    norms /= math.sqrt(_PROBES)
    return norms, _smoothed(norms)


def row_lengths(A: Operator, scale: Vector, probes: int) -> Vector:
    """Estimates, for A with its columns times `scale`."""
    random, lengths = np.random.default_rng(0), None
    for _ in range(probes):
        image = A.multiply(scale * random.standard_normal(len(scale)))
        lengths = np.abs(image, out=image) if lengths is None else np.hypot(lengths, image)
    assert lengths is not None
    lengths /= math.sqrt(probes)
    return lengths


def sample(values: Vector) -> Vector:
    """At random places, since a stride could match a period of the rows."""
    if len(values) <= _SAMPLE:
        return values
    return values.take(np.random.default_rng(0).integers(len(values), size=_SAMPLE))


def light_length(lengths: Vector) -> float:
    """What a tenth of the rows fall short of, leaving out the empty ones; infinite if all are."""
    some = np.sort(sample(lengths))
    some = some[some > 0]
    return float(some[len(some) // 10]) if len(some) else math.inf


def uneven_row_lengths(A: Operator, single: bool) -> Vector | None:
    """None if they are of like size. A row that yields only others' rounding has length zero."""
    v = np.random.default_rng(2).uniform(-1, 1, A.cols)
    image = A.multiply(v)
    if not largest_magnitude(image) > _UNEVEN_IMAGE * light_length(np.abs(image)):
        return None
    lengths = row_lengths(A, np.ones(A.cols), _ROW_PROBES)
    noise = np.abs(A.multiply(0.7 * v) / 0.7 - image)
    floor = lengths[noise > (1e-4 if single else 1e-6) * lengths].max(initial=0.0)
    return np.where(lengths > 10 * floor, lengths, 0.0)


def _smoothed(norms: Vector) -> Vector:
    """Shrink the logarithms towards their centre by the share of their spread that is noise.

    As a preconditioner, the noise alone would slow a well-scaled problem several times over.
    """
    present = norms > 0
    if not present.any():
        return norms
    logs = np.log(norms[present])
    noise = float(special.polygamma(1, _PROBES / 2)) / 4  # the variance of log chi
    deviation = logs - np.median(logs)
    typical = np.abs(deviation) < 7 * math.sqrt(noise)
    variance = np.mean(deviation[typical] ** 2) if typical.any() else 0.0
    logs[typical] -= deviation[typical] * noise / max(variance, noise)
    smoothed = np.zeros_like(norms)
    smoothed[present] = np.exp(logs)
    return smoothed
