"""The occupation across a clean gap: f(A) is the projector that purification ends in.

On full matrices, a filter on a block C of as many vectors as there are occupied states may take the
place of the last folds. Then f(A) = C C^T, and the block starts the next step of a loop.
"""

from dataclasses import replace

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import SINGLE
from ..linalg.block_filter import filter_products, filter_subspace
from ..linalg.purification import MOST_FOLDS, SHARP, fold_about
from ..problem.accuracy import WIDE_GAP
from ..problem.kernel import Claim
from ..problem.occupation import fill_window, spill
from .job import Filled
from .purification import WindowPurification
from .thresholds import BAND_WIDTH
from .window import Misplaced

# Lanczos approaches a gap's edges from outside, and the filter trusts this part of it.
_SURE_PART = 0.94
# Taking a projector back to the user's basis costs this many more products than a block does.
_BLOCK_SAVING = 0.8
# About the error of the last step's subspace, in a self-consistent loop.
_START_ERROR = 0.01


def across_a_gap(x: WindowPurification) -> Filled | Misplaced:
    """Collective. Fold until the filter is cheaper than more folds, or else to the end."""
    while not x.is_nearly_done:
        if degree := _degree_of_filter(x):
            return _by_filter(x, degree) or _by_folds(x)
        x.fold()
    return _by_folds(x)


def _by_folds(x: WindowPurification) -> Filled | Misplaced:
    distance, bands = x.finish(), x.idempotency()
    # Every element has to be as near a projector's as screening and rounding let it come.
    allowed = BAND_WIDTH * x.thresholds.accuracy.threshold + 10 * np.finfo(x.dtype).eps + 1e-12
    if not (bands.largest <= allowed and bands.counts_states):
        return Misplaced()
    x.centre(bands, distance)
    return _filled(x, round(bands.trace), distance / 2)


def _degree_of_filter(x: WindowPurification) -> int | None:
    """None if the filter does not apply, or would take fewer products after some more folds."""
    group = x.group
    count, n, error = group.filling.whole_states, group.space.size, group.accuracy.threshold
    if x.engine.screens or group.spectrum.small or x.offset or len(x.matrices) > 1 or not count:
        return None
    if x.dtype != SINGLE and x.thresholds.float32_gap < WIDE_GAP:
        return None  # A later fold turns to float32.
    start_error = _START_ERROR if group.start and group.start.block is not None else None
    ends = x.ends.scaled(_SURE_PART)
    costs: list[float] = []  # The products in all, if the filter follows so many more folds.
    while max(ends.low, 1 - ends.high) > BAND_WIDTH * error and len(costs) < MOST_FOLDS:
        costs.append(len(costs) + filter_products(ends, count, n, error, start_error))
        fold = fold_about(ends, SHARP)
        ends = Interval(fold(ends.low), fold(ends.high))
    if not costs or costs[0] > min(*costs, len(costs) + _BLOCK_SAVING):
        return None
    return max(round(costs[0] * n / count / 2), 1)


def _by_filter(x: WindowPurification, degree: int) -> Filled | Misplaced | None:
    group, matrix, gap = x.group, x.matrices[0], x.ends.scaled(_SURE_PART)
    count, error = group.filling.whole_states or 0, group.accuracy.threshold
    start = group.start.block if group.start else None
    with group.space.stages.stage("Subspace filter", degree, matrix.dtype):
        block = filter_subspace(x.engine, matrix, gap, count, error, start)
    if block is None:
        group.space.run.note("The filter did not converge, and the purification goes on.")
        return None
    return _filled(x, count, error, block, degree)


def _filled(
    x: WindowPurification,
    states: int,
    error: float,
    block: np.ndarray | None = None,
    degree: int = 1,
) -> Filled | Misplaced:
    """The result, if mu lies in the gap above so many states. `degree` is that of the filter."""
    group, gap = x.group, x.window.ends
    level = fill_window(np.empty(0), states, gap, group.filling, group.scale)
    if spill(level, gap) > group.accuracy.threshold:
        return Misplaced()
    return Filled(
        Claim(level, group.bounds, gap),
        matrices=x.matrices if block is None else [],
        block=block,
        is_projector=True,
        degree=x.polynomial.degree * degree,
        polynomial_error=error,
        start=replace(group.next_start(x.window, level.mu), block=block),
    )
