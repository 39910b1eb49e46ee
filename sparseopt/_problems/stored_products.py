"""How A'y is shared among threads: each further one needs a buffer, unless A' is stored."""

from .._ext.csr import CsrOperator
from .._input.arguments import Resources
from .._matrix import Compressed
from .base import vector_memory
from .transposes import BYTES_WITH_TRANSPOSE


def stored_products(A: Compressed, resources: Resources) -> tuple[CsrOperator, float]:
    """With the memory that repacking would need, where that is more than every route allows for."""
    (rows, cols), threads, memory = A.shape, resources.threads, resources.memory
    lean, operator = vector_memory(rows, cols, A.nnz), CsrOperator(A, threads, buffered=False)
    buffers, one_copy = 8.0 * operator.buffer_size, 12.0 * A.nnz + 16.0 * cols
    if operator.buffer_size > A.nnz + cols and memory.fits(lean + one_copy):
        operator.store_transpose(CsrOperator(A.transposed(threads), threads, buffered=False))
        return operator, BYTES_WITH_TRANSPOSE * A.nnz
    # The transposed problem of a wide matrix holds a copy already.
    repacking = lean + buffers + one_copy if rows < cols else 0.0
    if buffers and not memory.fits(lean + buffers):
        share = max(memory.limit - lean, 0) / buffers
        return CsrOperator(A, 1 + int(share * (threads - 1))), repacking
    operator.take_buffers(memory.fits(lean + buffers + 16.0 * threads * cols))
    return operator, repacking
