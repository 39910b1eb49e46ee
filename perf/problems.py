"""The benchmark's problems: gallery families and folders of Matrix Market files."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

from sparseopt import gallery

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = sp.csr_array
Kind: TypeAlias = Literal["lsq", "spd"]


@dataclass(frozen=True)
class Case:
    """A problem not yet built. `favourite` only decides which peer runs first. The unknowns
    may be so many interleaved `fields`, which only the peers are told."""

    name: str
    kind: Kind
    load: Callable[[], tuple[Matrix, Vector]]
    favourite: str = ""
    fields: int = 1


def with_random_solution(A: Matrix) -> tuple[Matrix, Vector]:
    return A, A @ np.random.default_rng(0).standard_normal(A.shape[1])


def families(scale: float = 1.0) -> list[Case]:
    """The seven least-squares families, with `scale` times the usual number of unknowns."""

    def size(usual: int, dims: int = 1) -> int:
        return round(float(usual * scale ** (1 / dims)))

    makers: list[tuple[str, Callable[[], tuple[Matrix, Vector]], str]] = [
        ("gradient_2d", partial(gallery.gradient_2d, size(400, 2)), "CHOLMOD"),
        ("gradient_3d", partial(gallery.gradient_3d, size(56, 3)), "ilupp"),
        ("panel_global", partial(gallery.panel, size(150_000)), "SciPy"),
        ("panel_local", partial(gallery.panel, size(150_000), mobility="local"), "CHOLMOD"),
        ("random_tall", partial(gallery.random_tall, size(500_000), size(50_000)), "SciPy"),
        ("spline_fit", partial(gallery.spline_fit, size(300_000), size(150, 2)), "CHOLMOD"),
        ("gradient_dense_rows", partial(gallery.gradient_dense_rows, size(200, 2)), "SciPy"),
    ]
    return [Case(name, "lsq", make, favourite) for name, make, favourite in makers]


def poisson(unknowns: float) -> list[Case]:
    """The 2-D and 3-D Poisson systems with about this many unknowns."""
    square, cube = round(unknowns ** (1 / 2)), round(unknowns ** (1 / 3))
    return [
        Case("poisson_2d", "spd", lambda: with_random_solution(gallery.poisson_2d(square))),
        Case("poisson_3d", "spd", lambda: with_random_solution(gallery.poisson_3d(cube)), "SciPy"),
    ]


def folder(path: Path, kind: Kind, skip: Collection[str], max_bytes: float) -> list[Case]:
    """A case for each NAME.mtx[.gz]. Least squares takes b from NAME_b, or else ones."""
    files = {
        file.name.removesuffix(".gz").removesuffix(".mtx"): file
        for file in sorted([*path.glob("*.mtx"), *path.glob("*.mtx.gz")])
    }
    return [
        Case(name, kind, partial(_read_problem, kind, file, files.get(f"{name}_b")))
        for name, file in files.items()
        if not (name.endswith(("_b", "_x")) and name[:-2] in files)
        and name not in skip
        and file.stat().st_size <= max_bytes
    ]


def _read_problem(kind: Kind, file: Path, rhs: Path | None) -> tuple[Matrix, Vector]:
    A = _read(file)
    if kind == "spd":
        return with_random_solution(A)
    return A, np.ones(A.shape[0]) if rhs is None else _read(rhs).toarray()[:, 0].copy()


def _read(file: Path) -> Matrix:
    """Read a matrix, keeping a binary copy because parsing takes longer than solving."""
    cache = Path(tempfile.gettempdir()) / f"sparseopt-perf-{os.getuid()}"
    cache.mkdir(mode=0o700, exist_ok=True)
    stat = file.stat()
    key = hashlib.sha256(f"{file.resolve()} {stat.st_size} {stat.st_mtime_ns}".encode())
    copy = cache / f"{key.hexdigest()[:24]}.npz"
    if not copy.exists():
        A = sp.csr_array(scipy.io.mmread(file, spmatrix=False)).astype(np.float64)
        A.sum_duplicates()
        unfinished = copy.with_suffix(f".{os.getpid()}.npz")
        sp.save_npz(unfinished, A, compressed=False)
        unfinished.replace(copy)
    return sp.csr_array(sp.load_npz(copy))
