"""What every method gives: level i, counted from 1, of each spin at every k-point."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..chebyshev.series import Interval
from ..linalg.stacks import bulk_of
from ..parallel.communicator import Communicator
from ..problem.occupation import span_of
from ..problem.pencil import Pencil
from .job import Job

# A count that misses by this many levels is near enough, since they are found together.
_NEAR = 4
_MOST_COUNTS = 40


class Level(NamedTuple):
    """An energy and a bound on its error, in the user's units."""

    value: float
    error: float
    #: The length of H c - e S c, where there is a vector.
    residual: float = math.nan

    @classmethod
    def of(cls, pencil: Pencil, value: float, error: float, residual: float = math.nan) -> "Level":
        """From the pencil's units."""
        unit = pencil.energy_unit
        return cls(float(pencil.to_user(value)), float(unit * error), float(unit * residual))


class Vectors(NamedTuple):
    #: This rank's rows of the eigenvectors, and the numbers of those rows.
    block: np.ndarray
    rows: np.ndarray
    residuals: np.ndarray


class Finder(ABC):
    """Each level is found once, when it is first asked for. All methods are collective."""

    def __init__(self, job: Job) -> None:
        self.job, self.run, self.crystal, self.points = job, job.run, job.crystal, job.points
        #: As far as known: each spin's lowest and highest level, and the width of the middle half.
        self._ends, self.middle = dict[int, Interval](), math.inf
        #: What to blame if the tolerance is missed.
        self.cause = "Rounding sets the limit."
        #: Whether a tighter accuracy would give better levels.
        self.can_improve = False
        #: By spin and index, [k, field of `Level`].
        self._known: dict[tuple[int, int], np.ndarray] = {}

    @abstractmethod
    def _find(self, spin: int, indices: list[int]) -> np.ndarray:
        """Solve for these levels, as [k, index, field of `Level`], and update the known ends."""

    @abstractmethod
    def likely_count(self, spin: int, energy: float) -> int:
        """The levels below an energy at the first k-point, as well as that is cheaply known."""

    @abstractmethod
    def eigenvectors(self, spin: int, indices: Sequence[int]) -> Vectors:
        """The vectors of levels that have been found, for a job with `vectors`."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """What the report says of the method."""

    def enclosure(self) -> Interval:
        """About the ends of the spectrum, even before any level is known."""
        return self.ends

    def round_trip(self) -> dict[str, Any]:
        """For `--verify`, the errors of Z^T S Z = I. A factorisation has none but rounding."""
        return {"round_trip": 0.0, "round_trip_mean": 0.0}

    @property
    def size(self) -> int:
        """How many levels a spin has."""
        return self.crystal.n

    def _widen(self, spin: int, *seen: Sequence[float]) -> None:
        self._ends[spin] = hull(self._ends.get(spin, seen[0]), *seen)

    @property
    def ends(self) -> Interval:
        return hull(*self._ends.values())

    def span_of(self, spins: Sequence[int]) -> float:
        return span_of(*hull(*(self._ends[spin] for spin in spins)))

    @property
    def span(self) -> float:
        return span_of(*self.ends)

    @property
    def bulk(self) -> float:
        """The span without far outliers, such as a nearly singular S gives."""
        return bulk_of(self.span, self.middle)

    def get(self, spin: int, indices: Sequence[int]) -> np.ndarray:
        """The energies as [k, index], for ascending indices."""
        return self._levels(spin, indices)[..., 0]

    def errors(self, spin: int, indices: Iterable[int]) -> np.ndarray:
        """Each level's largest error over the k-points, as an energy."""
        return self._levels(spin, sorted(indices))[..., 1].max(axis=0)

    def error(self, spin: int, indices: Iterable[int]) -> float:
        return float(self.errors(spin, indices).max(initial=0))

    def residuals(self, spin: int, indices: Sequence[int]) -> np.ndarray:
        """The lengths of H c - e S c at the first k-point."""
        return self._levels(spin, indices)[0, :, 2]

    def _levels(self, spin: int, indices: Sequence[int]) -> np.ndarray:
        if missing := [int(index) for index in indices if (spin, index) not in self._known]:
            found = self._find(spin, missing)
            self._known |= {(spin, index): found[:, i] for i, index in enumerate(missing)}
        levels = [self._known[spin, index] for index in indices]
        return np.reshape(levels, (len(levels), len(self.points), 3)).swapaxes(0, 1)

    def around(self, spin: int, index: int) -> range:
        """The levels to start a search from: `index` and the next, with any known beside them."""
        first, last = max(index, 1), min(index + 1, self.crystal.n)
        while (spin, first - 1) in self._known:
            first -= 1
        while (spin, last + 1) in self._known:
            last += 1
        return range(first, last + 1)

    def within(self, spin: int, interval: Interval) -> tuple[list[int], float]:
        """The levels in an interval at one k-point, and how far into it others' errors reach.

        The next level on each side is found too, which proves that none is missing.
        """
        low, high = (self.likely_count(spin, end) for end in interval)
        first, last, step = max(low, 1), min(high + 1, self.size), _NEAR
        while True:
            (values,) = self.get(spin, indices := range(first, last + 1))
            too_high = first > 1 and values[0] >= interval.low
            too_low = last < self.size and values[-1] <= interval.high
            if not (too_high or too_low):
                break
            first, last = max(first - step * too_high, 1), min(last + step * too_low, self.size)
            step *= 2
        outside = np.maximum(interval.low - values, values - interval.high)
        inside = outside <= 1e-13 * max(map(abs, self.ends))
        intrusion = (self.errors(spin, indices) - outside)[~inside].max(initial=0)
        return np.array(indices)[inside].tolist(), float(intrusion)

    def likely_homos(self, spins: Sequence[int], states: float) -> list[int]:
        """About the last level of each spin that holds any of so many states.

        For two spins, their common Fermi level is sought by false position on the counts.
        """
        whole, n = math.ceil(states - 1e-6), self.crystal.n
        if len(spins) == 1:
            return [whole]
        ends = self.enclosure()
        low, high = Interval.about(ends.centre, 0.51 * span_of(*ends))
        short, over = max(whole, 0.5), max(2 * n - whole, 0.5)
        for _ in range(_MOST_COUNTS):
            energy = low + (high - low) * min(max(short / (short + over), 0.1), 0.9)
            ups, downs = (self.likely_count(spin, energy) for spin in spins)
            excess = ups + downs - whole
            if abs(excess) <= _NEAR:
                break
            if excess < 0:
                low, short, over = energy, -excess, over / 2
            else:
                high, over, short = energy, excess, short / 2
        ups = min(max((whole + ups - downs) // 2, whole - n, 0), whole, n)
        return [ups, whole - ups]


def hull(*intervals: Sequence[float]) -> Interval:
    lows, highs = zip(*intervals, strict=True)
    return Interval(float(min(lows)), float(max(highs)))


def label(indices: Sequence[int]) -> str:
    """The text of the progress bar for these levels."""
    return f"Levels {indices[0]} to {indices[-1]}"


def dealt_out(comm: Communicator, found: tuple[np.ndarray, np.ndarray] | None) -> Vectors:
    """Collective. The first rank's eigenvectors and residuals, with some rows for each rank."""
    outgoing = {}
    if found:
        block, residuals = found
        pieces = enumerate(np.array_split(np.arange(len(block)), comm.size))
        outgoing = {rank: [block[rows], rows, residuals] for rank, rows in pieces}
    return Vectors(*comm.exchange(outgoing)[0])
