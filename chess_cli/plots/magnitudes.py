"""Shrink a matrix of any size to the pixels of a heat map."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array

from chess_cli.parallel.communicator import Communicator

# Fewer than the pixels across the drawn panel, so that no cell is lost in drawing.
CELLS = 600
# Entries handled at a time, which keeps the scratch arrays near 30 MB.
ENTRIES_AT_ONCE = 2**20


def largest_magnitudes(channels: Sequence[csc_array], comm: Communicator) -> np.ndarray:
    """The largest |element| in each cell of a grid over the matrix, from every rank's share."""
    n = channels[0].shape[0]
    cells = min(n, CELLS)
    grid = np.zeros(cells * cells)
    for share in channels:
        for start in range(0, share.nnz, ENTRIES_AT_ONCE):
            stop = min(start + ENTRIES_AT_ONCE, share.nnz)
            rows = share.indices[start:stop].astype(np.int64)
            columns = np.searchsorted(share.indptr, np.arange(start, stop), side="right") - 1
            places = rows * cells // n * cells + columns * cells // n
            np.maximum.at(grid, places, np.abs(share.data[start:stop]))
    return comm.max(grid).reshape(cells, cells)
