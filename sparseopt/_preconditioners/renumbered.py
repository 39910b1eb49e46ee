"""A mesh or network that is numbered at random, renumbered so that neighbours share cache lines."""

from typing import TypeVar

from .._ext import rearrange
from .._ext.csr import CsrOperator
from .._ext.cycle import Cycle
from .._ext.iteration import Iteration
from .._ext.node_cycle import NodeCycle
from .._ext.operators import PythonOperator, Scaled
from .._ext.triangular import TriangularSolver
from .._matrix import Compressed
from .._types import Array
from .padded_nodes import PaddedCycle

Approximate = TriangularSolver | Cycle | NodeCycle | PaddedCycle | Scaled
AnyIteration = TypeVar("AnyIteration", bound=Iteration)


class Renumbered(PythonOperator):
    """The preconditioner `inner` of `matrix`, whose unknown i is the problem's `order[i]`.

    As an operator it takes the problem's numbering. A recurrence does better in the new one.
    """

    def __init__(self, inner: Approximate, matrix: Compressed, order: Array, threads: int) -> None:
        self.inner, self.order, self.nonzeros = inner, order, inner.nonzeros
        self.places = places = rearrange.inverse(order)
        self.matrix = CsrOperator(matrix, threads, False, buffered=False)
        self.matrix.expect_many_products()
        super().__init__(matrix.shape, lambda r: inner.multiply(r.take(order)).take(places))

    def translating(self, iteration: AnyIteration) -> AnyIteration:
        """Makes one that runs in the new numbering report in the problem's."""
        iteration.places = self.places
        return iteration
