"""Subspace iteration for the eigenpairs nearest an energy, on the exact H and S.

    Y <- p((A - centre)^2) Y        (Zhou and Saad, J. Comput. Phys. 219, 172)

Each round filters a block of vectors and projects the problem onto it. The block is ordered by the
Ritz values of (A - centre)^2, which unlike those of A are never spuriously near the centre. Its
leading part is the result; the rest is a buffer that sets the filter's edge.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..chebyshev.quadrature import Quadrature
from ..chebyshev.series import EPSILON, Interval
from ..chebyshev.spectrum import bisect
from ..choose import fits
from ..engine.shapes import BUNDLE
from ..errors import MachineError, ToleranceError
from ..linalg.rayleigh_ritz import orthonormalised
from ..linalg.reduction import LEAST_THRESHOLD, Reduction
from ..quantities import size_text
from .bandpass import Bandpass
from .channel import Channel
from .finder import UNRESOLVED

# The filter's threshold, in parts of the distance from the last wanted level to the buffer's end.
_THRESHOLD = 4e-3
# The logarithm of a round's gain: screening wastes a larger one, and a smaller takes more rounds.
_GAIN, _LEAST_GAIN = 4.5, 1.5
# Beyond this logarithm of the gain on any vector, errors along that one swamp the others.
_MOST_GAIN = 16.0
# Keeps the squares of vectors finite, should a state lie at the very centre.
_OVERFLOW = 200.0
# The first round takes at most so many steps. A longer plan comes from a cluster of levels.
_LONGEST_PLAN = 2000
# A round has stalled if it leaves this much of the residuals.
_STALLED = 0.7
_MOST_ROUNDS = 200
# However few levels are wanted, a block may be planned this large for the sake of a short filter.
_LARGE_BLOCK = 400
#: How many arrays of the block's size are held at once.
ARRAYS = 12


@dataclass(frozen=True)
class Wanted:
    """So many levels `below` and `above` the pivot, and all that are nearer the centre than it."""

    #: Where they probably lie. Its centre is that of the filter.
    span: Interval
    pivot: float
    below: int = 0
    above: int = 0

    @property
    def pivot_distance(self) -> float:
        return abs(self.pivot - self.span.centre)

    def needed(self, values: np.ndarray) -> int:
        """How many of these levels, from the first on, hold enough on each side of the pivot."""
        below, above = np.cumsum(values < self.pivot), np.cumsum(values >= self.pivot)
        return 1 + int(((below < self.below) | (above < self.above)).sum())


class Converged(NamedTuple):
    """The levels in `span`, ascending. Errors are infinite until none can be missing."""

    span: Interval
    values: np.ndarray
    errors: np.ndarray
    residuals: np.ndarray
    #: The degree of all the filters together.
    degree: int
    vectors: np.ndarray | None


class SubspaceIteration:
    """All methods are collective. A distance is that of an energy from the centre."""

    def __init__(
        self, channel: Channel, reduction: Reduction, bounds: Interval, wanted: Wanted
    ) -> None:
        self._channel, self._reduction, self._wanted = channel, reduction, wanted
        self._space, self._centre = channel.pencil.space, wanted.span.centre
        #: The least and the greatest distance that a level can have.
        self._nearest = max(bounds.low - self._centre, self._centre - bounds.high, 0)
        self._furthest = bounds.radius + abs(bounds.centre - self._centre)
        self._x = np.empty((len(channel.layout.rows), 0))
        self._degree = 0

    def converge(self, guess: Quadrature, error: float, residual: float) -> Converged:
        """Iterate until the levels have this `error` and `residual`, or rounding stops them."""
        size, radius, edge = self._plan(guess)
        bandpass = self._bandpass(edge)
        steps = self._planned = min(bandpass.steps_for(_GAIN, radius), _LONGEST_PLAN)
        threshold = 0.0 if self._space.is_small_and_dense else _THRESHOLD * (edge - radius)
        self._screen(threshold)
        excess, stalls = math.inf, 0
        for _ in range(_MOST_ROUNDS):
            if self._size < size:
                self._grow(size)
                continue
            if size == self._space.n:
                return self._levels(size, math.inf)[0]
            steps = min(steps, self._most_steps(bandpass))
            self._filter(bandpass, steps)
            if self._size < size:  # A few states have swamped some of the vectors.
                continue
            cut, radius = self._cut()
            found, largest = self._levels(cut, radius)
            # Errors go as the square of the residuals.
            before, excess = excess, max(math.sqrt(found.errors.max() / error), largest / residual)

            # Rounds that gain nothing call for a finer filter. With the finest, they are the end.
            last = self._distances[cut - 1]
            is_amplified = steps * bandpass.rate(last) > _LEAST_GAIN
            stalls = stalls + 1 if is_amplified and _STALLED * before < excess < math.inf else 0
            if excess <= 1 or stalls == 4:
                return found
            if stalls == 2 and threshold > LEAST_THRESHOLD:
                threshold, stalls = threshold / 30, 0
                self._screen(threshold)

            bandpass = self._bandpass(self._distances[-1])
            asked = bandpass.steps_for(min(max(math.log(excess) + 0.5, _LEAST_GAIN), _GAIN), last)
            if self._is_too_small(asked):
                size = self._in_bundles(1.5 * size)
            else:
                steps = min(asked, max(2 * steps, self._planned))
        raise ToleranceError(UNRESOLVED)

    def _plan(self, guess: Quadrature) -> tuple[int, float, float]:
        """The cheapest block by estimated counts: its size, the distance of the last wanted level,
        and that of its own last level. It is made larger if that takes it past a cluster."""
        centre, states = self._centre, self._wanted.below + self._wanted.above
        distances = np.sort(np.abs(guess.energies - centre))
        counts = guess.counts_below(centre + distances) - guess.counts_below(centre - distances)
        radius = max(self._wanted.span.radius, float(np.interp(states - 0.5, counts, distances)))
        radius = min(radius, distances[-1])
        least = 1.15 * max(float(np.interp(radius, distances, counts)), states) + 6
        most = max(least, min(max(3 * least, _LARGE_BLOCK), self._space.n / 2))
        sizes = np.array([self._in_bundles(size) for size in np.geomspace(least, most, 60)])
        edges = np.interp(0.9 * sizes, counts, distances).clip(radius + 1e-5 * self._furthest)
        # A product's cost grows with the size, and the projection's faster.
        best = np.argmin(sizes**1.25 / np.sqrt(edges**2 - radius**2))
        return int(sizes[best]), radius, float(edges[best])

    def _in_bundles(self, size: float) -> int:
        """A block that leaves out only a few of all states is no cheaper than all of them."""
        size = BUNDLE * math.ceil(size / BUNDLE)
        return self._space.n if size > 0.9 * self._space.n else size

    def _is_too_small(self, asked: int) -> bool:
        """Whether the buffer is nearly used up, or has come so near the wanted levels that the
        next round asks for far more steps than the last."""
        taken = [steps for _, steps in self._history]
        is_crowded = len(taken) > 1 and self._size - self._needed() < max(self._size // 8, 3)
        is_overdue = sum(taken) > 2.5 * self._planned or len(taken) > 6
        return is_crowded or (is_overdue and asked > 2.5 * taken[-1])

    @property
    def _size(self) -> int:
        return self._x.shape[1]

    def _bandpass(self, edge: float) -> Bandpass:
        self._furthest = max(self._furthest, 1.01 * edge)
        return Bandpass(self._centre, edge, self._furthest)

    def _screen(self, threshold: float) -> None:
        self._reduction.sharpen(threshold)
        self._a = self._reduction.operator(self._channel.spin, threshold)

    def _grow(self, size: int) -> None:
        """Add random vectors. Until they have been filtered, nothing is known to be complete."""
        layout = self._channel.layout
        need = 8 * size * (ARRAYS * layout.n / layout.comm.size + 8 * size)
        self._reduction.charge(self._a, 0, size)
        if not fits(self._space.run, need):
            raise MachineError(
                f"It takes {size} vectors to hold the levels and their close neighbours, which "
                f"need {size_text(need)} of memory a rank. Use more nodes."
            )
        self._fresh = size - self._size
        fresh = layout.random_vectors(self._fresh, seed=(self._size << 32) + size)
        #: The filters that these vectors have been through, and the steps of each.
        self._history: list[tuple[Bandpass, int]] = []
        self._project(np.hstack((self._x, self._reduction.z_times(fresh))))

    def _project(self, block: np.ndarray) -> None:
        """Take the block's span, ordered by distance: the length of (A - centre) x for each x."""
        channel, layout, comm = self._channel, self._channel.layout, self._space.run.comm
        pairs = channel.ritz_pairs(orthonormalised(layout, block, channel.pencil.times_overlap))
        offsets = pairs.values - self._centre
        outside = self._reduction.z_transposed_times(pairs.residuals)
        squares = layout.gram(outside, outside)
        folded = np.diag(offsets**2) + squares
        turn = comm.broadcast(np.linalg.eigh(folded)[1] if comm.rank == 0 else None)
        self._x, shares = layout.mixed(pairs.vectors, turn), np.abs(turn) ** 2
        #: For each x, the mean of A - centre, and the square of the part of A x outside the block.
        self._offsets = offsets @ shares
        self._outside = np.einsum("ij,ij->j", turn.conj(), squares @ turn).real.clip(0)
        # The eigenvalues of `folded` would give the least distances to only half the digits.
        self._distances = np.maximum.accumulate(np.sqrt(offsets**2 @ shares + self._outside))

    def _most_steps(self, bandpass: Bandpass) -> int:
        """The longest filter that neither swamps the weaker vectors nor overflows."""
        rates = bandpass.rate(np.array([self._distances[0], self._nearest])) + 1e-9
        return math.ceil(min(_MOST_GAIN / rates[0], _OVERFLOW / rates[1]))

    def _filter(self, bandpass: Bandpass, steps: int) -> None:
        channel, reduction, x = self._channel, self._reduction, self._x
        reduction.charge(self._a, 2 * steps, self._size)
        offsets = np.copysign(self._distances.clip(0, bandpass.edge), self._offsets)
        residuals = reduction.z_transposed_times(
            channel.hamiltonian @ x - (self._centre + offsets) * channel.pencil.times_overlap(x)
        )

        def progress(step: int) -> None:  # Most windows take three to four planned rounds.
            done = (self._degree / 2 + step) / self._planned
            self._space.run.progress("Refining", math.tanh(done / 3))

        x += reduction.z_times(bandpass.on_residuals(self._a, steps, offsets, residuals, progress))
        self._history.append((bandpass, steps))
        self._degree += 2 * steps
        self._project(x)

    def _complete_radius(self) -> float:
        """The distance up to which no level can be missing from the block.

        A random vector has about 1 / sqrt(n) of every state. A state that has been amplified that
        much more than the last vector's, with a margin, would have taken its place.
        """

        def gain(distance: float) -> float:
            return sum(steps * float(bandpass.rate(distance)) for bandpass, steps in self._history)

        last = self._distances[-1]
        enough = gain(last) + math.log(30 * math.sqrt(self._space.n / self._fresh))
        return bisect(lambda distance: gain(distance) < enough, self._nearest, last)

    def _needed(self) -> int:
        """How many of the leading vectors stand for wanted levels."""
        covered = int((self._distances <= self._wanted.pivot_distance).sum())
        return max(self._wanted.needed(self._centre + self._offsets), covered)

    def _cut(self) -> tuple[int, float]:
        """The number of leading vectors that promises the wanted levels with the least error.

        With it comes the distance up to which there is no other level, or 0 if that is not known.
        """
        distances, needed, cuts = self._distances, self._needed(), np.arange(1, self._size)
        # The next vector has not converged, so its level may be nearer than it seems.
        radii = np.minimum((distances[:-1] + distances[1:]) / 2, self._complete_radius())
        usable = (cuts >= needed) & (
            radii > np.maximum(distances[:-1], self._wanted.pivot_distance)
        )
        if not usable.any():
            return min(needed, self._size - 1), 0.0

        def error(cut: int) -> float:
            return float((self._outside[:cut] / (radii[cut - 1] - distances[:cut])).sum())

        best = min(cuts[usable].tolist(), key=error)
        return best, radii[best - 1]

    def _levels(self, cut: int, radius: float) -> tuple[Converged, float]:
        """The levels of the leading vectors, and their largest residual r in the orthonormal basis.

        They are off by at most sum |r|^2 / (distance to the levels beyond the radius).
        """
        channel, pencil, dots = self._channel, self._channel.pencil, self._channel.layout.dots
        pairs = channel.ritz_pairs(self._x[:, :cut])
        values, x = pairs.values, pairs.vectors
        r = self._reduction.z_transposed_times(pairs.residuals)
        squares, room = dots(r, r), radius - np.abs(values - self._centre)
        # Rounding H and S moves a level too. A nearly singular S has long vectors.
        size = 1 + abs(pencil.offset) + np.abs(values)
        errors = 32 * EPSILON * size * (1 + dots(x, x))
        errors += (squares / room).sum() if room.min() > 0 else math.inf
        if not errors.max() < room.min() / 4 or self._wanted.needed(values) > cut:
            errors[:] = math.inf
        span = Interval.about(self._centre, radius)
        found = Converged(span, values, errors, channel.residual_lengths(pairs), self._degree, x)
        return found, math.sqrt(squares.max())
