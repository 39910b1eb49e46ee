"""Finite elements in three dimensions, whose matrices have large positive entries."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial import Delaunay
from scipy.special import factorial

from perf.problems import Case, Matrix, Vector
from perf.solutions import run_without_targets

METHOD = """\
Heat and elasticity in a cube that is held on one face, timed as for the other solutions. Corners
are numbered before the middles of edges. PyAMG is also tried on blocks of three; no solver is given
the rigid motions. No target is set."""

Integers = NDArray[np.int64]
_LAMBDA = 1.5  # Lamé's first parameter, over the second: a Poisson ratio of 0.3


class Element(NamedTuple):
    """Its first corner is the origin, and the next three lie along the axes."""

    nodes: Integers  # each halfway between two corners, which may be the same
    products: Vector  # [a, b, i, j] integrates the derivatives of shape i along a and j along b


def element(*, is_brick: bool, degree: int) -> Element:
    corners = np.array(sorted(itertools.product((0, 1), repeat=3), key=lambda c: (sum(c), c[::-1])))
    powers = np.array(list(itertools.product(range(degree + 1), repeat=3)))
    if is_brick:  # serendipity
        powers = powers[(powers == 2).sum(axis=1) < 2]
    else:
        corners, powers = corners[:4], powers[powers.sum(axis=1) <= degree]
    apart = np.abs(corners[:, None] - corners).sum(axis=2)
    nodes = np.argwhere(np.triu(apart <= (degree - 1) * (1 if is_brick else 2)))
    shapes = np.linalg.inv((corners[nodes].mean(axis=1)[:, None] ** powers).prod(axis=2))
    lowered = (powers - np.eye(3, dtype=int)[:, None]).clip(0)
    p = lowered[:, None, :, None] + lowered[None, :, None, :]
    integrals = (
        1 / (p + 1).prod(axis=-1) if is_brick else factorial(p).prod(-1) / factorial(p.sum(-1) + 3)
    )
    derivatives = powers.T[:, :, None] * shapes
    return Element(nodes, np.einsum("ami,bnj,abmn->abij", derivatives, derivatives, integrals))


def lattice(side: int) -> Vector:
    return np.indices((side + 1,) * 3).reshape(3, -1).T / side


def tetrahedra(side: int) -> tuple[Vector, Integers]:
    """Delaunay's, of shaken points, without the flattest."""
    points = lattice(side)
    points += (points % 1 > 0) * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / side
    cells = Delaunay(points).simplices.astype(np.int64)
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    return points, cells[volumes > 0.05 / side**3]


def bricks(side: int) -> tuple[Vector, Integers]:
    """Graded towards one corner."""
    x, y, z = (side + 1) ** 2, side + 1, 1
    origins = np.arange(y**3).reshape(y, y, y)[:-1, :-1, :-1].reshape(-1, 1)
    steps = np.array([0, x, y, z, x + y, x + z, y + z, x + y + z])
    return lattice(side) ** 1.2, origins + steps


def solid(
    side: int, degree: int, *, is_brick: bool = False, is_elastic: bool = False, jump: float = 1.0
) -> tuple[Matrix, Vector]:
    """A cube in its middle is `jump` times as stiff."""
    points, cells = bricks(side) if is_brick else tetrahedra(side)
    nodes, products = element(is_brick=is_brick, degree=degree)
    low, high, count = cells[:, nodes].min(axis=2), cells[:, nodes].max(axis=2), len(points)
    keys, numbers = np.unique((low + (low != high) * count) * count + high, return_inverse=True)
    is_free = points[keys // count % count, 0] + points[keys % count, 0] > 0

    edges = points[cells[:, 1:4]] - points[cells[:, :1]]
    is_stiff = (np.abs(points[cells].mean(axis=1) - 0.5) < 0.2).all(axis=1)
    weights = np.abs(np.linalg.det(edges)) * np.where(is_stiff, jump, 1.0)
    inverses = np.linalg.inv(edges)
    metrics = np.einsum("e,eca,edb->ecdab", weights, inverses, inverses)
    blocks = np.einsum("ecdab,abij->eicjd", metrics, products, optimize=True)
    heat, fields = np.einsum("eicjc->eij", blocks)[:, :, None, :, None], 3 if is_elastic else 1
    if is_elastic:
        blocks = _LAMBDA * blocks + blocks.swapaxes(2, 4) + heat * np.eye(3)[:, None]

    unknowns = (fields * numbers.reshape(-1, 1) + np.arange(fields)).reshape(len(cells), -1)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    values = (blocks if is_elastic else heat).ravel()
    free = np.flatnonzero(is_free.repeat(fields))
    A = sp.csr_array((values, (rows.ravel(), columns.ravel())))[free][:, free]
    A = sp.csr_array((A + A.T) / 2).sorted_indices()
    return A, 1 + np.random.default_rng(1).standard_normal(len(free))


def cases(scale: float) -> list[Case]:
    def case(name: str, side: int, degree: int, **options: bool | float) -> Case:
        make = functools.partial(solid, max(round(side * scale ** (1 / 3)), 3), degree, **options)
        return Case(name, "spd", make, "ilupp", 3 if "is_elastic" in options else 1)

    return [
        case("heat_tet4", 42, 1),
        case("heat_tet10", 22, 2),
        case("heat_tet10_jumps", 20, 2, jump=1e3),
        case("heat_brick20", 24, 2, is_brick=True),
        case("elastic_brick20", 14, 2, is_brick=True, is_elastic=True),
    ]


if __name__ == "__main__":
    run_without_targets("solids", "Solid meshes", __doc__, METHOD, cases)
