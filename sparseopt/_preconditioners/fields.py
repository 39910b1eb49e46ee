"""Unknowns that fall into fields on common nodes, and what a sample of the nodes shows."""

from typing import NamedTuple

import numpy as np

from .._ext.locality import spread_over
from .._matrix import Compressed, RowSample
from .._types import Array, Vector

_SAMPLED_NODES = 48
SOLID_FROM = 12  # neighbours; a mesh of tetrahedra has about 14
_SCATTERED_FROM = 0.1  # of the entries


class Fields(NamedTuple):
    """Sets of unknowns, such as the components of a displacement, each with its own Laplacian."""

    number: int = 1
    is_interleaved: bool = True  # or else they follow each other
    coupling: float = 0.0  # how far the links between nodes are from multiples of one block
    heaviest: float = 0.0  # a node's heaviest edge, over its diagonal
    is_rescaled: bool = False  # whether it is a Laplacian only in units that are yet to be found
    neighbours: float = 4.0  # of a node with several fields
    is_opposed: bool = False  # whether positive entries leave it to a trial to show a Laplacian
    tried_steps: float = 0.0  # that this foretold

    @property
    def is_untried(self) -> bool:
        return self.is_opposed and not self.tried_steps

    @property
    def is_elastic_solid(self) -> bool:
        return self.number == 3 and self.coupling > 0.5 and self.neighbours > SOLID_FROM

    def of(self, unknowns: Array, size: int) -> Array:
        return unknowns % self.number if self.is_interleaved else unknowns // (size // self.number)

    def nodes_of(self, unknowns: Array, size: int) -> Array:
        return unknowns // self.number if self.is_interleaved else unknowns % (size // self.number)

    def unknowns_at(self, nodes: Array, size: int) -> Array:
        """Node by node."""
        fields = np.arange(self.number, dtype=nodes.dtype)
        if self.is_interleaved:
            return np.add.outer(self.number * nodes, fields).ravel()
        return np.add.outer(nodes, size // self.number * fields).ravel()


def are_scattered(matrix: Compressed, fields: Fields) -> bool:
    """Whether neighbouring nodes are often far apart in their numbering."""
    sample, size = RowSample(matrix), matrix.shape[0]
    rows = fields.nodes_of(sample.places, size)[sample.owners]
    gaps = np.abs(fields.nodes_of(sample.columns, size) - rows)
    return bool(np.count_nonzero(gaps > size / fields.number / 10) > _SCATTERED_FROM * len(gaps))


def inverse_root(block: Array) -> Array:
    """An R with R' block R = I on the block's range, whatever the units of its fields."""
    sizes = np.abs(block.diagonal())
    scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * (block + block.T) / 2 * scale)
    return scale[:, None] * vectors * np.where(values > 1e-10, values, np.inf) ** -0.5


class NodeSample:
    """The blocks of a symmetric matrix in the rows of nodes from all over it.

    Links are in units that make them sum to the identity, which needs that sum to be definite.
    """

    def __init__(self, matrix: Compressed, diagonal: Vector, fields: Fields) -> None:
        size, k, count = matrix.shape[0], fields.number, _SAMPLED_NODES
        nodes = spread_over(size // k, np.arange(count))
        rows = RowSample(matrix, fields.unknowns_at(nodes, size))
        owners, others = rows.owners // k, fields.nodes_of(rows.columns, size)
        places = rows.owners % k * k + fields.of(rows.columns, size)
        self._roots = np.sqrt(np.abs(diagonal[rows.places])).reshape(count, k)
        values = np.where(rows.columns == rows.places[rows.owners], 0.0, rows.values)
        self._sums = np.bincount(owners * k * k + places, values, count * k * k).reshape(-1, k, k)
        self._sums[:, range(k), range(k)] += self._roots**2
        far = (others != nodes[owners]) & (values != 0)
        pairs, links = np.unique((owners * size + others)[far], return_inverse=True)
        blocks = np.zeros((len(pairs), k * k))
        blocks[links, places[far]] = -values[far]
        R = inverse_root(blocks.sum(axis=0).reshape(k, k))
        self.is_definite, self._k, self._owners = bool(R.any(axis=0).all()), k, pairs // size
        self._links = blocks @ np.einsum("ac,bd->abcd", R, R).reshape(k * k, -1)  # R'W R
        self._weights = self._links[:, :: k + 1].sum(axis=1)
        self.neighbours = len(pairs) / count

    def coupling(self) -> float:
        """0 if every link is a multiple of the mean one, and 1 if all have rank one."""
        squares = np.einsum("ij,ij->i", self._links, self._links)
        deviations = np.sqrt((squares - self._weights**2 / self._k).clip(0))
        return float(deviations.sum() / np.sqrt(self._k * (self._k - 1)))

    def opposed(self) -> float:
        """The share of the links' weight that has the wrong sign."""
        return float(-self._weights.clip(max=0).sum() / self._k)

    def heaviest(self) -> float:
        totals = np.bincount(self._owners, np.abs(self._weights), _SAMPLED_NODES)
        np.maximum.at(heaviest := np.zeros(_SAMPLED_NODES), self._owners, self._weights)
        return float(np.mean(heaviest / np.where(totals > 0, totals, 1.0)))

    def least_excess(self) -> Vector:
        """The least eigenvalue of each row's sum, against its diagonal, less any asymmetry."""
        scale = 1 / np.where(self._roots > 0, self._roots, 1.0)
        sums = scale[:, :, None] * self._sums * scale[:, None]
        asymmetry = np.abs(sums - sums.mT).max(axis=(1, 2))
        return (np.linalg.eigvalsh(sums + sums.mT)[:, 0] - asymmetry) / 2
