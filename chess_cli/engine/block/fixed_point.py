"""Products with a matrix that reaches far, most of which are taken in 16-bit integers.

Nearly all products that pass the screening are within a few decades of the threshold, and so need
only a few digits. A processor multiplies twice as many such integers at once as float32. Whole
tiles are screened and not blocks, which takes more operations but far less listing.
"""

import time
from collections.abc import Callable

import numpy as np

from ...parallel.resources import available_memory
from ..memory import aligned
from ..shapes import BLOCKS_PER_PANEL, PANEL, TILE
from .kernels.fixed_point import ROWS_A_RUN, add_product, count_tiles, round_squares, round_tiles
from .kernels.recurrence import LEAST_IN_SINGLE
from .matrix import BlockMatrix
from .panels import Panels
from .workspace import Panel, Workspace, clear

# A product of a tile has four times the terms of a block's. Screened at this many thresholds, what
# is left out has the same norm.
_TILE_THRESHOLD = 3.7
# Up to this many of those thresholds, rounding adds about a quarter to that norm.
_RANGE = 2.0**13
# From this many small products a block on, the integers save more than their copy and the tiles
# cost. So many pairs of norms tell that to a tenth.
_LEAST_USES, _SAMPLES = 22, 4096
# Tiles are sorted by this many sizes an octave. Within one they stay in the order of their rows.
_SIZES = 2
_BYTES_A_TILE = 2 * TILE + 44


#: One step of the recurrence on a panel, as `Workspace.recur` takes it, with gamma 0.
Step = Callable[[Workspace, np.ndarray, int, bool], object]


def is_worthwhile(a: BlockMatrix, b: BlockMatrix, threshold: float, half: bool) -> bool:
    """For a times panels like those of b. Each rank decides for itself."""
    rank, left, right = a.layout.comm.rank, a.own_entries[1], b.own_entries[1]
    uses = len(right) / max(a.cuts[rank + 1] - a.cuts[rank], 1) / BLOCKS_PER_PANEL / (1 + half)
    if uses <= _LEAST_USES or not len(left) or threshold <= LEAST_IN_SINGLE:
        return False
    random = np.random.default_rng(0)
    # A tile has about twice the norm of one of its blocks.
    sizes = 2.0 * random.choice(left, _SAMPLES).astype(float) * random.choice(right, _SAMPLES)
    return bool(uses * np.mean((sizes > threshold) & (sizes < _RANGE * threshold)) > _LEAST_USES)


def step_with(panels: Panels, a: BlockMatrix, in_integers: bool) -> Step:
    """By blocks after all, if the memory does not hold a copy in integers and the result."""
    if in_integers:
        counts = _tile_counts(a)
        needed = _BYTES_A_TILE * int(counts.sum()) * (1 + a.dtype.itemsize // 2)
        if needed < available_memory(a.layout.comm, needed):
            return FixedPoint(panels, a, counts).step
    return lambda space, steps, panel, half: space.recur(a, steps, panel, half)


def _tile_counts(matrix: BlockMatrix) -> np.ndarray:
    team, size = matrix.layout.team, int(matrix.cuts[-1])
    counts = np.zeros(size // BLOCKS_PER_PANEL, np.int64)
    team.map(
        lambda _, run: count_tiles(matrix.index, *run, np.full(size, -1, np.int32), counts),
        team.split(0, len(counts)),
    )
    return counts


class FixedPoint:
    """A copy of the columns that a rank holds of a matrix, the fetched ones included."""

    def __init__(self, panels: Panels, matrix: BlockMatrix, counts: np.ndarray) -> None:
        """`counts` has the number of tiles in each panel."""
        self._matrix, team, size = matrix, matrix.layout.team, int(matrix.cuts[-1])
        held, ends, total = np.flatnonzero(counts), np.cumsum(counts), int(counts.sum())
        # The last row of `starts` is for the panels that have no tiles here.
        runs, places = 2 * -(-size // (2 * ROWS_A_RUN)), np.full(len(counts), len(held))
        starts, places[held] = np.zeros((len(held) + 1, runs + 1), np.int64), range(len(held))
        matrix.layout.guard.reserve(_BYTES_A_TILE * total)
        rows, (sizes, units) = np.empty(total, np.int32), np.empty((2, total), np.float32)
        blocks = np.zeros((total, BLOCKS_PER_PANEL), np.int64)
        self._arrays = places, starts, rows, sizes, units, blocks, aligned(total, TILE, np.int16)
        spaces = panels.workspaces(matrix.dtype)

        def fill(member: int, panel: int) -> None:
            space, own = spaces[member], slice(ends[panel] - counts[panel], ends[panel])
            space.add(clear(space.x), 1, matrix, panel)
            tiles, norms, live = space.x
            live = live[: live[-1]]
            levels = np.rint(_SIZES * np.log2(norms[live])).astype(np.int64)
            run = live // (2 * ROWS_A_RUN) * 2 + live // BLOCKS_PER_PANEL % 2
            order = np.lexsort((live - size * levels, run))
            starts[places[panel]] = own.start + np.searchsorted(run[order], range(runs + 1))
            rows[own], sizes[own] = live[order], 2 ** (levels[order] / _SIZES)
            round_tiles(matrix.index, tiles, panel, np.empty(size, np.int64), self._arrays)

        team.map(fill, held.tolist())

    def step(self, space: Workspace, steps: np.ndarray, panel: int, half: bool) -> None:
        ((alpha, beta, _, delta, threshold),), start = steps, time.perf_counter()
        y = clear(space.y)
        least = _TILE_THRESHOLD * threshold / abs(alpha)
        room = space.sums, *space.scratch[:2], _squares(space.x)
        space.block_products += add_product(
            y, alpha, self._arrays, space.x, (least, _RANGE * least), panel, half, room
        )
        space.seconds += time.perf_counter() - start
        rest = np.array([[alpha, beta, 1, delta, threshold]])
        space.recur(self._matrix, rest, panel, half, own_rows=True)


def _squares(x: Panel) -> tuple[np.ndarray, ...]:
    """The smallest come first, so that large terms do not swallow theirs in float32."""
    _, norms, live = x
    columns = np.unique(live[: live[-1]] // BLOCKS_PER_PANEL).astype(np.int64)
    sizes = np.linalg.norm(norms.reshape(-1, BLOCKS_PER_PANEL)[columns].astype(float), axis=1)
    order = np.argsort(sizes)
    pairs = aligned(len(order) * PANEL // 2, PANEL, np.int32).reshape(-1, PANEL // 2, PANEL)
    squares = columns[order], sizes[order], np.empty(len(order)), pairs
    round_squares(x, squares, np.empty(PANEL))
    return squares
