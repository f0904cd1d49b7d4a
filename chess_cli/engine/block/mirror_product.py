"""The block engine's `mirror_product`. A panel of a b and one of b a are all that is held."""

import numpy as np

from ..layout import Layout
from . import halo
from .fixed_point import is_worthwhile, step_with
from .matrix import BlockMatrix, Blocks
from .panels import Panels
from .workspace import Workspace, clear


def mirror_product(
    layout: Layout, panels: Panels, a: BlockMatrix, b: BlockMatrix, threshold: float, least: float
) -> BlockMatrix:
    """a and b have just been loaded. Blocks of the result with a norm below `least` are dropped."""
    steps = np.array([[1, 0, 0, 0, threshold]], float)
    products = []
    for left, right in (a, b), (b, a):
        if layout.comm.size > 1:
            halo.start_for_product(left, right, threshold).transfer.finish()
        in_integers = is_worthwhile(left, right, threshold, True)
        products.append((step_with(panels, left, in_integers), right))

    def job(space: Workspace, panel: int) -> Blocks:
        found = []
        for multiply, right in products:
            space.add(clear(space.x), 1, right, panel)
            multiply(space, steps, panel, True)
            tiles, _, live = space.x
            rows = live[: live[-1]].copy()
            found.append((rows, tiles[rows]))
        (first_rows, first), (rows, second) = found
        shared, in_first, in_second = np.intersect1d(first_rows, rows, True, True)
        tiles[rows] = 0
        tiles[shared] = first[in_first] * second[in_second]
        return space.pack(space.x, panel, least)

    return BlockMatrix(layout, panels.block_cuts, a.dtype, panels.visit(a.dtype, job))
