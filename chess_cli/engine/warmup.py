"""Compiling every kernel ahead of a job."""

import numpy as np
import scipy.sparse

from ..parallel.communicator import Communicator
from .block import BlockAlgebra
from .ordering import order_basis
from .team import Team

# Enough panels for the ordering to use all of its kernels.
_SIZE = 320


def compile_kernels() -> None:
    """Put a small chain through every operation, in both precisions."""
    comm, team = Communicator(), Team(1)
    chain = scipy.sparse.diags_array(
        [1.0, 1.0], offsets=(-1, 1), shape=(_SIZE, _SIZE), format="csc"
    )
    algebra = BlockAlgebra(comm, team, order_basis(comm, team, [chain], 1), 1, np.ones(_SIZE))
    rows = algebra.distribute(chain)
    rows.row_dots(rows)
    rows @ algebra.layout.random_vectors(1, 0)
    for dtype in (np.float32, np.float64):
        algebra.dtype = np.dtype(dtype)
        matrix = algebra.load(rows, 0)
        square = algebra.product(matrix, matrix, 0, shift=1)
        algebra.column_dots([square], [matrix])
        algebra.product_traces(square, [matrix])
        algebra.trace(square)
        algebra.unload(square, 0)
