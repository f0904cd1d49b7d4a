"""The window that steers the folds: an interval known to hold the HOMO and the LUMO."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..chebyshev.folds import Fold
from ..chebyshev.series import Interval


@dataclass
class Window:
    """It is kept in plain numbers, so that a checkpoint can hold it.

    X has its spectrum in [0, 1] and the occupied states at the top: the LUMO is at or above `low`,
    and the HOMO at or below `high`.
    """

    low: float = 0.0
    high: float = 1.0
    #: The same ends in the first X. Near 0 and 1 the folds cannot be undone accurately.
    first_low: float = 0.0
    first_high: float = 1.0
    folds: list[list[float]] = field(default_factory=list)
    #: The number of folds when Lanczos last looked at X.
    surveyed_at: int = 0
    #: Whether the window is taken to be the gap, so that Lanczos need not look again.
    certain: bool = False
    #: Whether its ends are that gap's edges, and not just somewhere in the gap.
    has_edges: bool = False
    #: Points of the first X that earlier tries have proved to lie below and above the Fermi level.
    proved: list[float] = field(default_factory=lambda: [0.0, 1.0])
    #: The matrices in hand are X less this.
    offset: float = 0.0
    #: Operations a column in the last fold.
    work: float = 0.0
    #: The largest element of X - X^2 at each fold since the ends reached 0 and 1.
    defects: list[float] = field(default_factory=list)

    @classmethod
    def from_notes(cls, notes: dict[str, Any]) -> "Window":
        return cls(**{each.name: notes[each.name] for each in fields(cls) if each.name in notes})

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def distance(self) -> float:
        """How far the further end is from its goal."""
        return max(self.low, 1 - self.high)

    @property
    def gap(self) -> float:
        """An upper limit on the gap, as a part of the spectrum's width."""
        return self.first_high - self.first_low

    @property
    def ripples(self) -> Interval:
        """The states that have been folded over lie outside this."""
        low, high = 0.0, 1.0
        for fold in (Fold(*each) for each in self.folds):
            low, high = max(fold(0), fold(low)), min(fold(1), fold(high))
        return Interval(low, high)

    def padded(self, padding: float) -> Interval:
        """The window with that much more of the first X on each side, as it is now."""
        if not padding:
            return Interval(self.low, self.high)
        low, high = max(self.first_low - padding, 0), min(self.first_high + padding, 1)
        return Interval(self.folded(low), self.folded(high))

    def folded(self, x: float, count: int | None = None) -> float:
        """Where a point of the first X is now, or was after `count` folds."""
        for fold in self.folds[:count]:
            x = Fold(*fold)(x)
        return x

    def unfolded(self, x: Any) -> Any:
        """Where points of the window were in the first X."""
        for fold in reversed(self.folds):
            x = Fold(*fold).undo(x)
        return x

    def continued(self, x: np.ndarray, padding: float) -> np.ndarray:
        """`unfolded` in the padded window, and beyond it a straight line that keeps the side."""
        ends = self.padded(padding)
        inside = np.clip(x, *ends)
        slope = (self.unfolded(ends.high) - self.unfolded(ends.low)) / ends.width
        return self.unfolded(inside) + slope * (x - inside)

    def shrink(self, low: float, high: float) -> None:
        if low > self.low:
            self.low, self.first_low = low, self.unfolded(low)
        if high < self.high:
            self.high, self.first_high = high, self.unfolded(high)

    def apply(self, fold: Fold) -> None:
        self.low, self.high = max(fold(self.low), 0.0), min(fold(self.high), 1.0)
        self.folds.append(list(fold))
