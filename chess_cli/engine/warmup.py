"""Compiling every kernel ahead of a job."""

import numpy as np
import scipy.sparse

from ..parallel.communicator import Communicator
from .block.engine import BlockEngine
from .block.fixed_point import step_with
from .block.kernels.graph import choose_partners
from .block.kernels.index import (
    add_squared_products,
    append_entries,
    largest_by_owner,
    pick_crossing,
    pick_entries,
    raise_to_largest,
)
from .block.kernels.rows import mark_indices, rename_indices
from .block.matrix import BlockMatrix
from .block.ordering import order_basis
from .direct.operator import Operator
from .interface import DOUBLE, SINGLE
from .team import Team
from .thin import times_vectors

# Enough panels for the ordering to use all of its kernels.
_SIZE = 320


def compile_kernels() -> None:
    """Put a small chain through every operation, in both precisions."""
    comm, team = Communicator(), Team(1)
    chain = scipy.sparse.diags_array(
        [1.0, 1.0], offsets=(-1, 1), shape=(_SIZE, _SIZE), format="csc"
    )
    engine = BlockEngine(comm, team, order_basis(comm, team, [chain], 1), 1, np.ones(_SIZE))
    rows = engine.distribute(chain)
    rows.row_dots(rows.plus(1, rows))
    rows.cut(rows)
    rows.without_small(0.1) @ engine.layout.random_vectors(1, 0)
    rows @ engine.layout.random_vectors(1, 0)
    for dtype in (SINGLE, DOUBLE):
        matrix = engine.load(rows, 0, dtype)
        square = engine.product(matrix, matrix, 0, shift=1)
        step = step_with(engine.panels, matrix, True)
        step(engine.panels.workspaces(dtype)[0], np.ones((1, 5)), 0, True)
        engine.diagonal_of_square(square)
        engine.product_traces(square, [matrix])
        engine.trace(square)
        engine.plus_outer(square, np.ones((_SIZE, 1)), np.ones((_SIZE, 1)), 0)
        engine.unload(square, 0)
        engine.operator(square, 0.1)
        times_vectors(*np.ones((2, 1, 1), dtype))
        Operator(chain.tocsr().astype(dtype), 1).compiled(np.ones((_SIZE, 1), dtype))
    _compile_for_ranks(square)


def _compile_for_ranks(matrix: BlockMatrix) -> None:
    """The kernels that one rank alone never calls, on empty arrays."""
    names, numbers, thresholds = np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0)
    keys, norms = np.empty((0, 3), np.int64), np.empty(0, np.float32)
    choose_partners(names, names.reshape(0, 0), norms.reshape(0, 0), names, names)
    mark_indices(names, np.empty(0, bool))
    rename_indices(numbers, names, names, 0, 0, names)
    pick_crossing(keys, 0, 0, keys, norms)
    pick_entries(matrix.index, numbers, thresholds, thresholds, numbers, (names, norms, numbers))
    append_entries(matrix.index, 0, numbers, numbers, (names, norms, numbers))
    largest_by_owner(matrix.index, 0, 0, names, norms.reshape(0, 0))
    raise_to_largest(names, norms, norms)
    add_squared_products(matrix.index, thresholds, 0.0, thresholds)
