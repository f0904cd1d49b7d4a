"""Exact counts of the states below an energy, by purification about a gap.

The count is Tr X for the projector X that scale-and-fold makes of A (`linalg/purification.py`).
"""

import math
from dataclasses import dataclass

from ..chebyshev.folds import SP2, Composition
from ..chebyshev.series import Interval
from ..linalg.purification import Purification, fold_about
from ..linalg.reduction import Reduction

# A fold's threshold, in parts of the gap that X has by then. Levels move by a few hundredths of it.
_THRESHOLD = 2e-3
# Screening moves a trace by a few hundredths of n times the threshold in a wide gap, and by ten
# times that in a narrow one. This over sqrt(n) is the largest threshold.
_TRACE_THRESHOLD = 0.02
# Pairs of X^2 and 2 X - X^2 then restore the trace, each with a threshold _FINER times lower.
_FINER, _MOST_PAIRS = 3.0, 4
# The limit on Tr(X - X^2), on a pair's change of Tr X, and on its distance from a whole number.
_UNDECIDED = 0.1


@dataclass(frozen=True)
class Anchor:
    """Exactly `count` states lie below `energy`, and none has been seen in the `gap` around it."""

    energy: float
    count: int
    gap: Interval

    @property
    def clearance(self) -> float:
        return min(self.energy - self.gap.low, self.gap.high - self.energy)

    def distance(self, first: int, last: int) -> int:
        """How many other levels lie between the anchor and those from `first` to `last`."""
        return max(self.count - last, first - 1 - self.count, 0)


def count_below(reduction: Reduction, spin: int, bounds: Interval, gap: Interval) -> Anchor | None:
    """If no eigenvalue of X is near 1/2, Tr X counts the states below the energy that is mapped
    to 1/2, even if the gap is not empty. Otherwise the result is None."""
    space, engine = reduction.pencil.space, reduction.pencil.space.engine
    window = Composition(bounds).image(gap.scaled(0.8))  # It may be narrower than it was seen.
    folds, thresholds = [], []
    while max(window.low, 1 - window.high) > _UNDECIDED / space.size:
        folds.append(fold := fold_about(window, 1.0))
        thresholds.append(min(_THRESHOLD * window.width, _TRACE_THRESHOLD / math.sqrt(space.size)))
        window = Interval(fold(window.low), fold(window.high))

    def compute() -> list[int]:
        reduction.sharpen(_THRESHOLD * gap.width)
        a, whole = reduction.matrices[spin], len(folds) + 2
        with (
            space.run.timed("counting"),
            space.stages.stage("Counting states", 2 ** len(folds), a.dtype),
        ):
            x = Purification(engine, bounds)
            x.begin([a], thresholds[0] / 8)
            for k, (fold, threshold) in enumerate(zip(folds, thresholds, strict=True)):
                with engine.part_of_progress(k / whole, (k + 1) / whole):
                    x.apply(fold, threshold)
                reduction.require_budget(0, x.dtype)
            with engine.part_of_progress(0, 0):
                return _settled_trace(x, thresholds[-1])

    found = space.stages.remember(f"States below {gap.centre:.6g}", compute)
    if not found or found[0] % space.copies:
        return None
    trace, pairs = found
    energy = Composition(bounds, (*folds, *SP2 * pairs)).undo(0.5)
    return Anchor(energy, trace // space.copies, gap)


def _settled_trace(x: Purification, threshold: float) -> list[int]:
    """The whole number at which the trace settles and the pairs that it took, or nothing."""
    trace = x.trace()
    for pairs in range(1, _MOST_PAIRS + 1):
        for fold in SP2:
            x.apply(fold, threshold / _FINER**pairs)
        before, (trace, undecided, _) = trace, x.idempotency()
        if not abs(undecided) < x.engine.layout.n:  # A state outside of the bounds has run away.
            break
        if max(abs(trace - before) / 2, abs(undecided), abs(trace - round(trace))) < _UNDECIDED:
            return [round(trace), pairs]
    return []
