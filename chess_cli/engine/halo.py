"""Fetching, ahead of a job, the columns of other ranks that this rank's panels will reach.

How far a recurrence reaches is not known beforehand. So it is first run on a pilot: all of the
rank's panels laid over each other with random weights, which reaches wherever any of them does.
"""

from collections.abc import Sequence

import numpy as np

from .block_matrix import BlockMatrix
from .kernels.index import raise_to_largest
from .shapes import PANEL
from .workspace import Panel, Workspace, clear

# The pilot is screened this much more finely than the panels, since its parts can cancel.
_PILOT_SCREENING = 0.5


def fetch_for_product(a: BlockMatrix, b: BlockMatrix, floor: float) -> None:
    """What `a @ b` needs of a, which the norms of b tell."""
    rows, norms = b.own_entries
    largest = np.zeros(b.cuts[-1], np.float32)
    raise_to_largest(rows, norms, largest)
    columns = np.flatnonzero(largest)
    # Screening goes by the norm of a tile of four blocks, at most twice the largest block's.
    a.fetch(columns, floor / 2 / largest[columns].astype(float))


def fetch_for_sandwich(
    outer: BlockMatrix, inner: BlockMatrix, floor: float, space: Workspace, panels: Sequence[int]
) -> None:
    fetch_for_product(inner, outer, floor)
    clear(space.x)
    for panel, weight in zip(panels, _weights(len(panels)), strict=True):
        space.add(space.x, weight, outer, panel, measure=panel == panels[-1])
    space.recur(inner, np.array([[1, 0, 0, 0, floor * _PILOT_SCREENING]]), -1, False)
    _fetch_for(outer, space.x, floor * _PILOT_SCREENING)


def fetch_for_recurrence(
    a: BlockMatrix,
    steps: np.ndarray,
    mask: BlockMatrix | None,
    space: Workspace,
    panels: Sequence[int],
) -> None:
    for each in (space.x, space.y, space.e):
        clear(each)
    weights = _weights(PANEL * len(panels)).reshape(-1, PANEL)
    for panel, row in zip(panels, weights, strict=True):
        space.add_identity(space.e, panel, row[: space.n - PANEL * panel])
        if mask is not None:
            space.add(space.mask, 1, mask, panel, measure=False)
    for step in steps * [1, 1, 1, 1, _PILOT_SCREENING]:
        if step[0]:
            _fetch_for(a, space.x, step[4] / abs(step[0]))
        space.recur(a, step[None], -1, False)
    clear(space.mask)


def _fetch_for(a: BlockMatrix, x: Panel, floor: float) -> None:
    _, norms, live = x
    columns = np.sort(live[: live[-1]]).astype(np.int64)
    a.fetch(columns, floor / norms[columns].astype(float))


def _weights(count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    return random.uniform(1, 1.5, count) * random.choice([-1, 1], count)
