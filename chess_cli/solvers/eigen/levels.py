"""What every way of finding eigenvalues gives, and how two spin channels share their electrons."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...chebyshev.series import Interval


@dataclass(frozen=True)
class Level:
    """An eigenvalue and its error, in the pencil's units."""

    value: float
    error: float
    residual: float | None = None
    #: This rank's rows, in the engine's order.
    vector: np.ndarray | None = None


class Finder(Protocol):
    """The eigenvalues of one spin channel, indexed from 1."""

    #: Every level that has been found so far.
    levels: dict[int, Level]
    bounds: Interval
    #: From the lowest eigenvalue to the highest.
    ends: Interval
    degree: int

    def find(self, indices: Sequence[int]) -> None:
        """Add these to `levels`."""

    def within(self, interval: Interval) -> list[int]:
        """Find the levels in the interval, and return their indices."""

    def likely_count(self, energy: float) -> int:
        """A cheap guess of the number of levels below an energy."""


def split_by_spin(up: Finder, down: Finder, states: int, n: int) -> tuple[int, int]:
    """How many of the lowest `states` levels of both channels together lie in each.

    Levels that are equal within their errors are shared as evenly as may be.
    """

    def too_few_up(count: int) -> bool:
        up.find([count + 1])
        down.find([states - count])
        empty, filled = up.levels[count + 1], down.levels[states - count]
        tie = (empty.error + filled.error) * (1 if 2 * count < states else -1)
        return empty.value <= filled.value + tie

    low, high = max(states - n, 0), min(states, n)
    probe, step = _likely_split(up, down, states), 1
    while low < high:  # Steps away from the guess double, until they pass the answer.
        probe = min(max(probe, low), high - 1)
        if too_few_up(probe):
            low = probe + 1
            probe = min(probe + step, (low + high) // 2)
        else:
            high = probe
            probe = max(probe - step, (low + high) // 2)
        step *= 2
    return low, states - low


def _likely_split(up: Finder, down: Finder, states: int) -> int:
    low, high = min(up.bounds.low, down.bounds.low), max(up.bounds.high, down.bounds.high)
    counts = np.array(
        [[f.likely_count(e) for f in (up, down)] for e in np.linspace(low, high, 200)]
    )
    ups, downs = counts[np.argmin(np.abs(counts.sum(axis=1) - states))]
    return int(states + ups - downs) // 2
