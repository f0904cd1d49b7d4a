"""What every method gives: level i, counted from 1, of each spin at every k-point."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..chebyshev.series import Interval, hull
from ..linalg.stacks import bulk_of
from ..parallel.communicator import Communicator
from ..problem.occupation import span_of
from ..problem.pencil import Pencil
from .job import Job

#: A count that misses by this many levels is near enough, since they are found together.
NEAR = 4
UNRESOLVED = "The levels could not be told apart well enough to number them."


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
        #: Whether a tighter accuracy would give better levels, and whether a miss is an error.
        self.can_improve, self.is_held_to_tolerance = False, True
        #: The k-points at which a level's number was inferred from other points, and not proven.
        self.inferred: list[int] = []
        #: By spin and index, [k, field], as `_find` gives them.
        self._known: dict[tuple[int, int], np.ndarray] = {}

    @abstractmethod
    def _find(self, spin: int, indices: list[int]) -> np.ndarray:
        """Solve for these levels, as [k, index, field], and update the known ends.

        The fields are those of `Level`, and then the level's weight on each group (`weights.py`).
        """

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

    def error(self, spin: int, indices: Sequence[int]) -> float:
        """The largest error of these levels at any k-point, as an energy."""
        return float(self._levels(spin, indices)[..., 1].max(initial=0))

    def table(self, by_spin: Sequence[Sequence[int]]) -> np.ndarray:
        """The energies as [k, index] for some indices of each spin, with spin up first."""
        return np.hstack([self.get(*each) for each in enumerate(by_spin)])

    def largest_error(self, by_spin: Sequence[Sequence[int]]) -> float:
        return max(self.error(*each) for each in enumerate(by_spin))

    def residuals(self, spin: int, indices: Sequence[int]) -> np.ndarray:
        """The lengths of H c - e S c, each at the k-point where it is largest."""
        return np.asarray(self._levels(spin, indices)[..., 2].max(axis=0))

    def weights(self, spin: int, indices: Sequence[int]) -> np.ndarray:
        """Those on the job's projections, as [k, index, group]."""
        return self._levels(spin, indices, 3 + self.job.groups)[..., 3:]

    def weights_table(self, by_spin: Sequence[Sequence[int]]) -> np.ndarray:
        """The weights as [k, index, group], in the order of `table`."""
        return np.hstack([self.weights(*each) for each in enumerate(by_spin)])

    def _levels(self, spin: int, indices: Sequence[int], fields: int = 3) -> np.ndarray:
        if missing := [int(index) for index in indices if (spin, index) not in self._known]:
            found = self._find(spin, missing)
            self._known |= {(spin, index): found[:, i] for i, index in enumerate(missing)}
        levels = [self._known[spin, index][:, :fields] for index in indices]
        return np.reshape(levels, (len(levels), len(self.points), fields)).swapaxes(0, 1)

    def beside(self, count: int) -> range:
        """The levels `count` and `count + 1`, as far as they exist."""
        return range(max(count, 1), min(count + 1, self.crystal.n) + 1)

    def around(self, spin: int, count: int) -> range:
        """The levels to start a search from: those `beside` a count, with known neighbours."""
        first, last = self.beside(count)[0], self.beside(count)[-1]
        while (spin, first - 1) in self._known:
            first -= 1
        while (spin, last + 1) in self._known:
            last += 1
        return range(first, last + 1)

    def within(self, spin: int, interval: Interval) -> tuple[list[int], float]:
        """The levels in an interval at any k-point, and how far others' error bars reach into it.

        The next level on each side is found too, which proves that none is missing.
        """
        low, high = (self.likely_count(spin, end) for end in interval)
        more = 0 if self.job.is_single else NEAR  # Other bands may enter at other k-points.
        first, last, step = max(low - more, 1), min(high + 1 + more, self.size), NEAR
        while True:
            values, errors, _ = self._levels(spin, indices := range(first, last + 1)).T
            too_high = first > 1 and values[0].max() >= interval.low
            too_low = last < self.size and values[-1].min() <= interval.high
            if not (too_high or too_low):
                break
            first, last = max(first - step * too_high, 1), min(last + step * too_low, self.size)
            step *= 2
        outside = np.maximum(interval.low - values, values - interval.high)
        inside = outside.min(axis=1) <= 1e-13 * max(map(abs, self.ends))
        intrusion = (errors - outside)[~inside].max(initial=0)
        return np.array(indices)[inside].tolist(), float(intrusion)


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
