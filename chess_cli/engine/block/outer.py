"""The product L R^T of two blocks of vectors, a panel at a time and screened.

The vectors are mostly localised, so that few of them reach a panel, and those reach few rows.
"""

import numpy as np

from ..layout import Layout
from ..shapes import BLOCK, BLOCKS_PER_PANEL, PANEL, TILE
from .kernels.storage import add_tiles
from .workspace import Panel


class OuterProduct:
    def __init__(
        self, layout: Layout, left: np.ndarray, right: np.ndarray, threshold: float, dtype: np.dtype
    ) -> None:
        """Collective. Every rank gets those rows of the vectors that can pass the threshold."""
        self._threshold = threshold
        peaks = [np.abs(each).max(axis=0, initial=0) for each in (left, right)]
        of_left, of_right = layout.comm.max(np.array(peaks))
        # A block has BLOCK^2 elements, so its norm is at most BLOCK times the largest.
        used = of_left * of_right * BLOCK > threshold / left.shape[1]
        reaches = np.maximum(np.abs(left) @ of_right, np.abs(right) @ of_left) * BLOCK > threshold
        rows = layout.comm.concatenate(layout.rows[reaches])
        #: The block rows that are reached, and their parts of the vectors: [block, row, vector].
        self._blocks, places = np.unique(rows // BLOCK, return_inverse=True)
        self._left, self._right = np.zeros((2, len(self._blocks), BLOCK, used.sum()), dtype)
        for whole, own in ((self._left, left), (self._right, right)):
            whole[places, rows % BLOCK] = layout.comm.concatenate(
                own[reaches][:, used].astype(dtype)
            )
        self._norms = np.linalg.norm(self._left, axis=1)
        self._largest = self._norms.max(axis=0, initial=0)

    def add_to(self, target: Panel, panel: int) -> float:
        """Add the computed half of one panel. Returns the operations that this took."""
        first = panel * BLOCKS_PER_PANEL
        low, high = self._blocks.searchsorted([first, first + BLOCKS_PER_PANEL])
        if low == high or not len(self._largest):
            return 0.0
        right = np.zeros((BLOCKS_PER_PANEL, *self._right.shape[1:]), self._right.dtype)
        right[self._blocks[low:high] - first] = self._right[low:high]
        sizes = np.linalg.norm(right, axis=1).max(axis=0)
        vectors = np.flatnonzero(sizes * self._largest > self._threshold / len(sizes))
        # Of each mirror pair of tiles, one is computed, as on a chequerboard.
        others = self._blocks // BLOCKS_PER_PANEL
        is_computed = (others + panel) % 2 == (others < panel)
        chosen = np.flatnonzero(is_computed & (self._norms @ sizes > self._threshold))
        if not (len(chosen) and len(vectors)):
            return 0.0
        left, right = self._left[chosen].reshape(-1, len(sizes)), right.reshape(PANEL, -1)
        if 2 * len(vectors) < len(sizes):
            left, right = left[:, vectors], right[:, vectors]
        add_tiles(target, self._blocks[chosen].astype(np.int64), (left @ right.T).reshape(-1, TILE))
        return 2.0 * left.size * PANEL
