"""What every way of finding eigenvalues gives, and how two spin channels share their electrons."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..chebyshev.series import Interval
from ..problem.pencil import Pencil

# Counts that miss the Fermi level by this many levels put it inside of one window.
_NEAR = 4
_MOST_COUNTS = 40


class Level(NamedTuple):
    """In the user's units."""

    value: float
    error: float
    #: The length of H c - e S c, where there is a vector.
    residual: float | None = None

    @classmethod
    def of(cls, pencil: Pencil, value: float, error: float, residual: Any = None) -> "Level":
        """From the pencil's units."""
        unit = pencil.energy_unit
        return cls(float(pencil.to_user(value)), float(unit * error), residual and unit * residual)


class Finder(ABC):
    """The eigenvalues of one spin channel, numbered from 1. All methods are collective."""

    def __init__(self, n: int, ends: Any, bounds: Any) -> None:
        #: From the lowest eigenvalue to the highest, and an interval that encloses them.
        self.ends, self.bounds = Interval(*map(float, ends)), Interval(*map(float, bounds))
        #: Every level that has been found so far.
        self.levels: dict[int, Level] = {}
        self.n, self.degree = n, 0

    @abstractmethod
    def find(self, indices: Sequence[int]) -> None:
        """Add these, which ascend, to `levels`."""

    @abstractmethod
    def likely_count(self, energy: float) -> int:
        """The number of levels below an energy, as well as it is cheaply known."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """What the report says of the method."""

    def eigenvectors(self, indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of levels that were found: this rank's rows, their numbers, and the residuals."""
        raise TypeError(f"{type(self).__name__} has no vectors.")

    def within(self, interval: Interval) -> list[int]:
        """Find the levels in the interval, and the next on each side, which proves them all."""
        low, high = map(self.likely_count, interval)
        first, last, step = max(low, 1), min(high + 1, self.n), _NEAR
        while True:
            self.find(range(first, last + 1))
            too_high = first > 1 and self.levels[first].value >= interval.low
            too_low = last < self.n and self.levels[last].value <= interval.high
            if not (too_high or too_low):
                break
            first, last = max(first - step * too_high, 1), min(last + step * too_low, self.n)
            step *= 2
        rounding = 1e-13 * max(map(abs, self.ends))
        low_end, high_end = interval.low - rounding, interval.high + rounding
        return [i for i in range(first, last + 1) if low_end <= self.levels[i].value <= high_end]


def hull(intervals: Iterable[Interval]) -> Interval:
    lows, highs = zip(*intervals, strict=True)
    return Interval(min(lows), max(highs))


def spectral_width(ends: Iterable[Interval]) -> float:
    """A spectrum of one point is held to the size of its numbers instead."""
    whole = hull(ends)
    return whole.width if whole.width > 1e-12 * abs(whole.centre) else abs(whole.centre) or 1.0


def likely_split(up: Finder, down: Finder, states: int) -> int:
    """About how many of the lowest `states` levels of both are up: by false position on counts."""
    (low, high), short, over = hull([up.bounds, down.bounds]), float(states), 2.0 * up.n - states
    for _ in range(_MOST_COUNTS):
        energy = low + (high - low) * min(max(short / (short + over), 0.1), 0.9)
        ups, downs = up.likely_count(energy), down.likely_count(energy)
        excess = ups + downs - states
        if abs(excess) <= _NEAR:
            break
        if excess < 0:
            low, short, over = energy, -excess, over / 2
        else:
            high, over, short = energy, excess, short / 2
    return min(max((states + ups - downs) // 2, states - up.n, 0), states, up.n)


def split_by_spin(up: Finder, down: Finder, states: int, probe: int) -> int:
    """How many are up exactly, from a guess. Levels that are equal within their errors are shared
    as evenly as may be."""

    def too_few_up(count: int) -> bool:
        up.find([count + 1])
        down.find([states - count])
        empty, filled = up.levels[count + 1], down.levels[states - count]
        tie = (empty.error + filled.error) * (1 if 2 * count < states else -1)
        return empty.value <= filled.value + tie

    low, high, step = max(states - up.n, 0), min(states, up.n), 1
    while low < high:  # Steps away from the guess double, until they pass the answer.
        probe = min(max(probe, low), high - 1)
        if too_few_up(probe):
            low = probe + 1
            probe = min(probe + step, (low + high) // 2)
        else:
            high = probe
            probe = max(probe - step, (low + high) // 2)
        step *= 2
    return low
