"""The product of two block matrices that have filled in, on BLAS.

Where screening spares nothing, the block kernel waits for memory and BLAS does not. Of the result,
only the chequerboard of computed tiles is needed. For a stripe of panels of one parity those are
two runs of rows, once the panels of the left matrix are sorted by parity.
"""

import time
from collections.abc import Callable

import numpy as np

from ...parallel.resources import available_memory
from ..shapes import BLOCKS_PER_PANEL, PANEL
from .kernels.recurrence import SINGLE_RANGE
from .matrix import BlockMatrix, Blocks
from .panels import Panels
from .workspace import Workspace, clear

# The block kernel runs at about this part of the rate of BLAS on full matrices.
_KERNEL_RATE = 0.7
# Wide enough for BLAS to run at its peak, and narrow enough to compute little twice.
_STRIPE = 9
_SAMPLES = 4096


def is_worthwhile(a: BlockMatrix, b: BlockMatrix, threshold: float) -> bool:
    """Only on one rank: on several, none may hold a whole matrix."""
    layout, blocks = a.layout, int(a.cuts[-1])
    left, right = a.own_entries[1], b.own_entries[1]
    filled = len(left) * len(right) / blocks**4
    if layout.comm.size > 1 or filled < _KERNEL_RATE or blocks < 8 * _STRIPE * BLOCKS_PER_PANEL:
        return False
    random = np.random.default_rng(0)
    # A tile has about twice the norm of one of its blocks.
    sizes = 2.0 * random.choice(left, _SAMPLES) * random.choice(right, _SAMPLES)
    kept = np.mean(sizes > threshold)
    if a.dtype == np.float64:  # The kernel takes the small products in float32, in half the time.
        kept = (kept + np.mean(sizes > SINGLE_RANGE * threshold)) / 2
    needed = 2 * layout.n**2 * a.dtype.itemsize
    return bool(filled * kept > _KERNEL_RATE and needed < available_memory(layout.comm, needed))


def multiply(
    panels: Panels,
    a: BlockMatrix,
    b: BlockMatrix,
    alpha: float,
    finish: Callable[[Workspace, int], Blocks],
    progress: Callable[[float], None],
) -> tuple[list[Blocks], float, float]:
    """The stored blocks, the operations and the time in BLAS.

    `finish` gets each panel of alpha a b in the workspace's X, and packs it.
    """
    team, spaces, count = panels.layout.team, panels.workspaces(a.dtype), len(panels.own)
    size = count * PANEL
    by_parity = [np.arange(parity, count, 2) for parity in (0, 1)]
    left = [np.empty((len(numbers), PANEL, size), a.dtype) for numbers in by_parity]

    def unpack(space: Workspace, panel: int) -> None:
        left[panel % 2][panel // 2] = space.whole_panel(a, panel).T

    panels.visit(a.dtype, unpack)

    def work(member: int, stripe: np.ndarray) -> tuple[list[Blocks], float, float]:
        space, parity = spaces[member], stripe[0] % 2
        right = np.empty((size, len(stripe), PANEL), a.dtype)
        for k, panel in enumerate(stripe.tolist()):
            np.multiply(space.whole_panel(b, panel), alpha, out=right[:, k])
        runs = {parity: slice(stripe[0] // 2, None), 1 - parity: slice((stripe[-1] + 1) // 2)}
        start = time.perf_counter()
        parts = {
            p: left[p][run].reshape(-1, size) @ right.reshape(size, -1) for p, run in runs.items()
        }
        seconds, pieces = time.perf_counter() - start, []
        for k, panel in enumerate(stripe.tolist()):
            clear(space.x)
            for p, run in runs.items():
                space.put(by_parity[p][run], parts[p][:, k * PANEL : (k + 1) * PANEL])
            pieces.append(finish(space, panel))
        return pieces, 2.0 * size * sum(part.size for part in parts.values()), seconds

    stripes = [s for numbers in by_parity for s in np.array_split(numbers, len(numbers) // _STRIPE)]
    results = team.map(work, stripes, lambda _, begun: progress(begun / len(stripes)))
    for space in spaces:
        space.close_arena()
    pieces, flop, seconds = zip(*results, strict=True)
    return [piece for stripe in pieces for piece in stripe], sum(flop), sum(seconds) / team.size
