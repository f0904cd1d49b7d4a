"""How the folds about a gap end: by themselves, by a quintic, or by a filter on a block."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from ..algorithms import purification
from ..algorithms.purification import MOST_FOLDS, SHARP, fold_about
from ..algorithms.subspace import NotConverged, filter_products, filter_subspace
from ..chebyshev.folds import Quintic
from ..chebyshev.series import Interval
from ..engine.interface import SINGLE, Matrix
from ..problem.filling import Filling
from .accuracy import WIDE_GAP, Accuracy
from .fold_accuracy import RIPPLE, FoldAccuracy
from .gap_search import GapSearch
from .retry import Retry
from .window import Window

# Lanczos approaches a gap's edges from outside, to within this part of it.
_EDGE_DOUBT = 0.03
# Taking a projector back to the user's basis costs this many more products than a block does.
_BLOCK_SAVING = 0.8
# About the error of the last SCF step's subspace.
_START_ERROR = 0.01
# From further away, what screening takes from the square of X - X^2 adds up with one sign.
_QUINTIC_FROM = 0.012


@dataclass(frozen=True)
class Projectors:
    """One for each spin, or else an orthonormal `block` that spans the one."""

    matrices: list[Matrix]
    block: np.ndarray | None
    #: The HOMO and the LUMO.
    gap: Interval
    #: How far an eigenvalue may still be from 0 or 1, by the polynomials alone.
    error: float
    degree: int


class Ending:
    """It gives the projectors; or how many states a wrong gap lacks; or None, to fold on."""

    def __init__(
        self,
        search: GapSearch,
        filling: Filling,
        of_folds: FoldAccuracy,
        asked: Accuracy,
        start: np.ndarray | None,
    ) -> None:
        """`start` is the block of an earlier step."""
        self._search, self._of_folds, self._asked, self._start = search, of_folds, asked, start
        self._count, self._total = filling.whole_states, search.spectrum.total
        self.space, self.engine = search.spectrum.space, search.spectrum.space.engine
        # The quintic would take the image of a given mu too near 0 or 1.
        self._may_end_early = filling.mu is None and not search.spectrum.small

    def attempt(self, window: Window, xs: list[Matrix], is_step: bool) -> Projectors | int | None:
        """`is_step` is whether the occupation is known to be one."""
        if window.distance <= self._of_folds.goal:
            return self._finished(window, xs, window.distance)
        if not (self._may_end_early and window.certain and is_step) or window.offset:
            return None
        return self._by_quintic(window, xs) if self.engine.screens else self._filtered(window, xs)

    def _filtered(self, window: Window, xs: list[Matrix]) -> Projectors | None:
        """The occupied subspace by Chebyshev filtering, from where that is cheaper than folding."""
        count, n, start = self._count, self.space.size, self._start
        if not count or len(xs) > 1:
            return None
        if xs[0].dtype != SINGLE and self._of_folds.single_from < WIDE_GAP:
            return None
        start = start if start is not None and start.shape[1] == count else None
        error, start_error = self._asked.threshold, 1 if start is None else _START_ERROR
        doubt = _EDGE_DOUBT * window.width
        gap = ends = Interval(window.low + doubt, window.high - doubt)
        costs: list[float] = []
        while max(ends.low, 1 - ends.high) > RIPPLE * error and len(costs) < MOST_FOLDS:
            costs.append(len(costs) + filter_products(ends, count, n, error, start_error))
            fold = fold_about(ends, SHARP)
            ends = Interval(fold(ends.low), fold(ends.high))
        if not costs or costs[0] > min(*costs, len(costs) + _BLOCK_SAVING):
            return None
        degree = max(round(costs[0] * n / count / 2), 1)
        try:
            with self.space.stages.stage("Subspace filter", degree, xs[0].dtype):
                block = filter_subspace(self.engine, xs[0], gap, count, error, start)  # type: ignore[arg-type]
        except NotConverged:
            self._may_end_early = False
            self.space.run.note("The filter did not converge, and the folds go on.")
            return None
        degree *= 2 ** len(window.folds)
        return Projectors([], block, self._search.gap(window, error), error, degree)

    def _by_quintic(self, window: Window, xs: list[Matrix]) -> Projectors | int | None:
        """In place of the last two to four folds, which follow after all if it does not do."""
        stages, goal = self.space.stages, self._of_folds.goal
        if window.distance > _QUINTIC_FROM:
            return None
        quintic, nearer = Quintic.within(window.distance), min(window.low, 1 - window.high)
        if quintic.error > goal or max(2 * nearer, window.distance**2 / 4) < goal:
            return None
        self._may_end_early, threshold = False, self._of_folds.threshold(window, 0)
        with stages.stage("Quintic", 5, xs[0].dtype, label="Folding", span=(0.95, 1)):
            ys = [purification.apply_quintic(self.engine, x, quintic, threshold) for x in xs]
        found = self._finished(copy.deepcopy(window), ys, quintic.error)
        if found is None:
            stages.records.pop()
        return replace(found, degree=5 * found.degree) if isinstance(found, Projectors) else found

    def _finished(
        self, window: Window, xs: list[Matrix], distance: float
    ) -> Projectors | int | None:
        """The projectors, if X is as near them as screening lets it come.

        The polynomials alone have left it within `distance` of them.
        """
        threshold, states = self._of_folds.accuracy.threshold, self._search.states
        ripple = RIPPLE * threshold
        trace, undecided, defect = found = purification.idempotency(self.engine, xs)
        if not defect < 1:  # A state outside the bounds has blown up.
            raise Retry(self._asked.with_more_lanczos_steps())
        window.defects.append(defect)
        noise = 10 * float(np.finfo(xs[0].dtype).eps) + 1e-12
        if undecided > 0.05 + ripple * self._total or defect > 20 * ripple + noise:
            window.certain = window.has_edges = False
            return None
        stalled = len(window.defects) > 2 and defect > window.defects[-3] / 4
        if (defect > ripple or abs(undecided) > 0.3) and not stalled:
            return None
        if max(abs(trace - round(trace)), abs(undecided) / 2) > 0.3:  # Screening has blurred it.
            raise Retry(self._asked.with_more_lanczos_steps())
        missing = 0 if states is None else states - round(trace)
        if abs(missing) > 0.25:
            return int(math.copysign(math.ceil(abs(missing) - 0.25), missing))
        if distance > threshold / 4:
            xs = purification.centred(self.engine, xs, found)
        gap = self._search.gap(window, threshold)
        return Projectors(list(xs), None, gap, distance / 2, 2 ** len(window.folds))
