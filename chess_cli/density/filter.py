"""On full matrices with a clean gap, a filter on a block of vectors finishes the purification.

The block has as many vectors as there are occupied states, so its products are that much cheaper
than a fold. The kernel is then C C^T, and the block starts the next step of a loop.
"""

import numpy as np

from ..chebyshev.series import Interval
from ..choose import Failure
from ..engine.interface import SINGLE
from ..linalg.purification import MOST_FOLDS, SHARP, fold_about
from ..linalg.subspace import filter_products, filter_subspace
from ..problem.accuracy import WIDE_GAP
from .purification import Purification
from .thresholds import BAND_WIDTH

# Lanczos approaches a gap's edges from outside, to within this part of it.
_EDGE_ERROR = 0.03
# Taking a projector back to the user's basis costs this many more products than a block does.
_BLOCK_SAVING = 0.8
# About the error of the last step's subspace, in a self-consistent loop.
_START_ERROR = 0.01


def filtered_subspace(x: Purification) -> tuple[np.ndarray, int] | Failure | None:
    """The occupied subspace and the filter's degree; None as long as another fold is cheaper."""
    group, matrix = x.group, x.matrices[0]
    count, n, error = group.filling.whole_states, group.space.size, group.accuracy.threshold
    applies = (
        not (x.engine.screens or group.spectrum.small or x.is_shifted) and len(x.matrices) == 1
    )
    awaits_single = matrix.dtype != SINGLE and x.thresholds.single_from < WIDE_GAP
    if not (applies and count) or awaits_single:
        return None
    start = group.start.block if group.start else None
    gap = ends = x.ends.scaled(1 - 2 * _EDGE_ERROR)
    # The products in all, if the filter follows now, after one more fold, and so on.
    costs: list[float] = []
    while max(ends.low, 1 - ends.high) > BAND_WIDTH * error and len(costs) < MOST_FOLDS:
        start_error = 1 if start is None else _START_ERROR
        costs.append(len(costs) + filter_products(ends, count, n, error, start_error))
        fold = fold_about(ends, SHARP)
        ends = Interval(fold(ends.low), fold(ends.high))
    if not costs or costs[0] > min(*costs, len(costs) + _BLOCK_SAVING):
        return None
    degree = max(round(costs[0] * n / count / 2), 1)
    with group.space.stages.stage("Subspace filter", degree, matrix.dtype):
        block = filter_subspace(x.engine, matrix, gap, count, error, start)
    if block is None:
        group.space.run.note("The filter did not converge, and the purification goes on.")
        return Failure("The filter did not converge.")
    return block, degree
