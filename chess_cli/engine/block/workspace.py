"""One thread's dense panels, and the memory that it packs finished ones into."""

import time
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..memory import aligned, sparsely_used
from ..shapes import BLOCK, BLOCKS_PER_PANEL, PANEL, TILE
from .kernels.recurrence import TASK_PADDING, recur
from .kernels.storage import (
    add_blocks,
    add_diagonal,
    add_rows,
    pack,
    put_diagonal,
    quadratic_diagonal,
    release_tiles,
)
from .kernels.vector import PRODUCTS_AT_ONCE
from .matrix import BlockMatrix, Blocks

Panel = tuple[np.ndarray, np.ndarray, np.ndarray]

FLOP_PER_BLOCK_PRODUCT = 2 * BLOCK * TILE
# Products are sorted in batches of this many. Long rows need it to use each tile several times.
_BATCH = 32768
# NumPy asks for huge pages from 4 MiB on; they save the scattered reads of blocks many TLB misses.
_ARENA_BYTES = 16 * 2**20


def clear(panel: Panel) -> Panel:
    if panel[2][-1]:
        release_tiles(panel[1], panel[2])
    return panel


def _empty_panel(size: int, dtype: DTypeLike) -> Panel:
    tiles = sparsely_used(size, TILE, dtype)
    return tiles, np.zeros(size, np.float32), np.zeros(size + 1, np.int32)


class Workspace:
    """The panels X, Y and E of the recurrence, and a mask. Only tiles in use are ever touched."""

    def __init__(self, n: int, dtype: np.dtype, reserve: Callable[[int], None]) -> None:
        """`reserve(bytes)` is called before more memory is taken."""
        self.n, self.dtype, self._reserve = n, dtype, reserve
        size = -(-n // PANEL) * BLOCKS_PER_PANEL
        self.x, self.y, self.e, self.mask = (_empty_panel(size, dtype) for _ in range(4))
        #: For sums of small products.
        self.sums = _empty_panel(size, np.float32)
        narrow = 0 if dtype == np.float32 else size
        blocks = aligned(PRODUCTS_AT_ONCE, BLOCK * BLOCK, np.float32)
        tiles = sparsely_used(narrow, TILE, np.float32)
        self._single = tiles, self.sums, blocks
        length = _BATCH + BLOCKS_PER_PANEL * size + TASK_PADDING
        lists = (sparsely_used(length, 2, np.int64) for _ in range(2))
        self.scratch = (*lists, *np.zeros((2, size + 1), np.int32))
        self.block_products = 0
        self.seconds = 0.0
        self._arena: Blocks = self._room_for(0)

    def add(
        self,
        target: Panel,
        factor: float,
        matrix: BlockMatrix,
        panel: int,
        threshold: float = 0,
        half: bool = False,
        measure: bool = True,
    ) -> None:
        """target += factor * one panel of the matrix"""
        add_blocks(target, float(factor), matrix.index, panel, float(threshold), half, measure)

    def add_rows(
        self, target: Panel, csr: tuple[np.ndarray, ...], rows: range, columns: np.ndarray
    ) -> None:
        add_rows(target, csr, rows.start, rows.stop, columns)

    def add_identity(self, target: Panel, panel: int, weights: np.ndarray | float = 1.0) -> None:
        """target += the panel's columns of diag(weights)"""
        add_diagonal(target, panel * PANEL, np.full(self._width(panel), weights, float))

    def diagonal_of_quadratic(
        self, source: Panel, panel: int, coefficients: tuple[float, float, float]
    ) -> np.ndarray:
        """That of c[0] X^2 + c[1] X + c[2] from a panel of X, exactly."""
        values = np.zeros(PANEL)
        quadratic_diagonal(source, panel * PANEL, *map(float, coefficients), values)
        return values[: self._width(panel)]

    def set_diagonal(self, target: Panel, panel: int, values: np.ndarray) -> None:
        put_diagonal(target, panel * PANEL, values)

    def _width(self, panel: int) -> int:
        return min(PANEL, self.n - panel * PANEL)

    def recur(
        self, a: BlockMatrix, steps: np.ndarray, panel: int, half: bool, own_rows: bool = False
    ) -> np.ndarray:
        """Run the kernel. X then holds the last result and Y the one before. Returns the traces."""
        traces = np.zeros((len(steps), 2))
        start = time.perf_counter()
        panels, room = (self.x, self.y, self.e, self.mask), (self.scratch, self._single)
        self.block_products += recur(a.index, *panels, steps, panel, half, own_rows, traces, *room)
        self.seconds += time.perf_counter() - start
        if len(steps) % 2:
            self.x, self.y = self.y, self.x
        return traces

    def pack(self, source: Panel, panel: int, threshold: float) -> Blocks:
        most = BLOCKS_PER_PANEL * int(source[2][-1])
        if len(self._arena.norms) < most:
            whole = len(source[1]) * (len(source[1]) // 2 + BLOCKS_PER_PANEL) + most
            rows = max(most, min(whole, _ARENA_BYTES // (BLOCK * BLOCK * self.dtype.itemsize)))
            self._reserve(rows * BLOCK * BLOCK * self.dtype.itemsize)
            self._arena = self._room_for(rows)
        keys, norms, values, _ = self._arena
        count = pack(source, panel, max(float(threshold), 1e-35), values, keys, norms)
        packed, self._arena = self._arena.cut(count)
        return packed

    def close_arena(self) -> None:
        """Start the next matrix in memory of its own, so that each can be freed alone."""
        self._arena = self._room_for(0)

    def _room_for(self, blocks: int) -> Blocks:
        keys, norms = np.empty((blocks, 3), np.int64), np.empty(blocks, np.float32)
        return Blocks.of(keys, norms, aligned(blocks, BLOCK * BLOCK, self.dtype))
