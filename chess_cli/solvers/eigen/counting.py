"""Exact counts of the states below an energy, which give eigenvalues their indices."""

import math
from dataclasses import dataclass

from ...chebyshev.folds import Fold
from ...chebyshev.series import Interval
from .orthonormal import Orthonormal

# The floor, in parts of the gap as far as it is open. Levels move by a few hundredths of it.
FLOOR = 2e-3
# What screening takes from a trace grows as n floor^2, and is about 0.01 at this over sqrt(n).
_TRACE_FLOOR = 0.02
# With Tr(X - X^2) below this, Tr X is within twice as much of the count.
_UNDECIDED = 0.1
# The gap may be this part narrower on each side than it was seen to be.
_MARGIN = 0.1


@dataclass(frozen=True)
class Anchor:
    """Exactly `count` states lie below `energy`, and none has been seen in the `gap` around it."""

    energy: float
    count: int
    gap: Interval

    @property
    def clearance(self) -> float:
        return min(self.energy - self.gap.low, self.gap.high - self.energy)


def count_below(basis: Orthonormal, spin: int, bounds: Interval, gap: Interval) -> Anchor | None:
    """Fold the spectrum about a gap until it is a projector, whose trace is the count.

    The result proves itself: if no eigenvalue of X is near 1/2, its trace counts the states below
    the energy that is mapped to 1/2, whatever lies in the gap. Otherwise there is no result.
    """
    run, algebra, n = basis.run, basis.run.algebra, basis.pencil.layout.n
    safe = Interval(gap.low + _MARGIN * gap.width, gap.high - _MARGIN * gap.width)
    folds, openings = _schedule(bounds, safe, _UNDECIDED / 10 / n)
    floors = [min(FLOOR * opening, _TRACE_FLOOR / math.sqrt(n)) for opening in openings]

    def traces() -> list[float]:
        basis.sharpen(FLOOR * gap.width)
        with run.timed("counting"), run.stage("Counting states", 2 ** len(folds)):
            terms = [(-1 / bounds.width, basis.matrices[spin])]
            x = algebra.combine(terms, floors[0] / 8, bounds.high / bounds.width)
            for k, (fold, floor) in enumerate(zip(folds, floors, strict=True)):
                with algebra.part_of_progress(k / len(folds), (k + 1) / len(folds)):
                    x = algebra.product(x, x, floor, fold.square, [(fold.linear, x)], fold.constant)
            squares = algebra.column_dots([x], [x])
            return [algebra.trace(x), run.comm.sum(float(squares.sum()))]

    trace, square = run.remember(f"States below {gap.centre:.6g}", traces)
    count = trace / basis.pencil.space.unit
    if not (abs(trace - square) < _UNDECIDED and abs(count - round(count)) < 2 * _UNDECIDED):
        return None
    middle = 0.5
    for fold in reversed(folds):
        middle = fold.undo(middle)
    return Anchor(bounds.high - bounds.width * middle, round(count), gap)


def _schedule(bounds: Interval, gap: Interval, error: float) -> tuple[list[Fold], list[float]]:
    """The folds that take the gap's ends to 0 and 1, and the gap's width before each."""
    low, high = ((bounds.high - end) / bounds.width for end in reversed(gap))
    folds: list[Fold] = []
    openings = []
    while max(low, 1 - high) > error:
        folds.append(Fold.lowering(low) if low > 1 - high else Fold.raising(high))
        openings.append(high - low)
        low, high = folds[-1](low), folds[-1](high)
    return folds, openings
