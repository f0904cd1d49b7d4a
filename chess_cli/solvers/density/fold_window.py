"""The window that steers the folds: an interval known to hold the HOMO and the LUMO."""

from dataclasses import dataclass, field

from ...chebyshev.folds import Fold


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
    #: The number of folds at the last survey.
    surveyed_at: int = 0
    #: Whether that survey saw no states in the middle of the window.
    empty: bool = False
    #: Whether that empty stretch is taken to be the gap.
    certain: bool = False
    #: A point of the first X in that gap, if its edges have been found.
    inside: float | None = None
    #: Points of the first X that earlier tries have proved to lie below and above the Fermi level.
    proved: list[float] = field(default_factory=lambda: [0.0, 1.0])
    #: Operations a column in the last fold.
    work: float = 0.0
    #: The largest element of X - X^2 at each fold since the ends reached 0 and 1.
    defects: list[float] = field(default_factory=list)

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

    def folded(self, x: float) -> float:
        """Where a point of the first X is now."""
        for fold in self.folds:
            x = Fold(*fold)(x)
        return x

    def unfolded(self, x: float) -> float:
        """Where a point of the window was in the first X."""
        for fold in reversed(self.folds):
            x = Fold(*fold).undo(x)
        return x

    def shrink(self, low: float, high: float) -> None:
        if low > self.low:
            self.low, self.first_low = low, self.unfolded(low)
        if high < self.high:
            self.high, self.first_high = high, self.unfolded(high)

    def apply(self, fold: Fold) -> None:
        self.low, self.high = max(fold(self.low), 0.0), min(fold(self.high), 1.0)
        self.folds.append(list(fold))
