"""Subspace iteration for the eigenpairs nearest an energy, on the exact H and S.

    Y <- p((A - centre)^2) Y        (Zhou and Saad, J. Comput. Phys. 219, 172)

Each round filters a block of vectors and projects the problem onto it. The block is ordered by the
Ritz values of (A - centre)^2, which unlike those of A are never spuriously near the centre. Its
leading part is the result; the rest is a buffer that sets the filter's edge.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from ..chebyshev.series import Interval
from ..engine.shapes import BUNDLE
from ..errors import MachineError
from ..forecast import fits
from ..linalg.reduction import LEAST_THRESHOLD, Reduction
from ..quantities import size_text
from .bandpass import Bandpass
from .channel import Channel

_LOG = logging.getLogger("chess_cli")

# The filter's threshold, in parts of the distance from the last wanted level to the buffer's end.
_THRESHOLD = 4e-3
# The logarithm of a round's gain. More is lost to screening, and less to the rounds' overhead.
GAIN = 4.5
_LEAST_GAIN = 1.5
# Beyond this logarithm of the gain on any vector, errors along that one swamp the others.
_MOST_GAIN = 16.0
# Keeps the squares of vectors finite, should a state lie at the very centre.
_OVERFLOW = 200.0
# The block grows if the next round would take _PATIENCE times the steps of the last. It first gets
# _PATIENCE times the planned steps, or _ROUNDS_A_SIZE rounds, at its present size.
_PATIENCE, _ROUNDS_A_SIZE = 2.5, 6
# A plan of more steps than this comes from a cluster, and the first round is not the place for it.
_LONGEST_PLAN = 2000
# A round has stalled if it leaves this much of the residuals.
_STALLED = 0.7
_MOST_ROUNDS = 200
#: How many arrays of the block's size are held at once.
ARRAYS = 12


@dataclass(frozen=True)
class Goal:
    """All the levels within `cover` of `centre`, and some on each side of `pivot`."""

    centre: float
    cover: float
    pivot: float = 0.0
    below: int = 0
    above: int = 0

    def needed(self, values: np.ndarray) -> int:
        """How many of these levels, nearest first, meet the goal; more than all, if too few."""
        lower = np.cumsum(values < self.pivot)
        upper = np.arange(1, len(values) + 1) - lower
        met = (lower >= self.below) & (upper >= self.above)
        lacking = max(self.below - lower[-1], 0) + max(self.above - upper[-1], 0)
        return int(np.argmax(met) + 1 if met.any() else len(values) + lacking)


@dataclass
class Window:
    """Every level in `span`, in ascending order. Errors are infinite until that is known."""

    span: Interval
    values: np.ndarray
    errors: np.ndarray
    residuals: np.ndarray
    vectors: np.ndarray | None = None


def in_bundles(size: float, n: int) -> int:
    """A block that leaves out only a few of the n states is no cheaper than all of them."""
    size = BUNDLE * math.ceil(size / BUNDLE)
    return n if size > 0.9 * n else size


class Subspace:
    def __init__(
        self, channel: Channel, reduction: Reduction, bounds: Interval, goal: Goal, seed: int
    ) -> None:
        self.channel, self.reduction, self.goal = channel, reduction, goal
        self.run = channel.pencil.space.run
        self._n, self._seed = channel.pencil.space.n, seed
        self._reach = max(goal.centre - bounds.low, bounds.high - goal.centre)
        self._nearest = max(bounds.low - goal.centre, goal.centre - bounds.high, 0)
        self._x = np.empty((len(channel.layout.rows), 0))
        #: The degree of all the filters together.
        self.degree = 0
        self._stalls = 0

    def converge(
        self, size: int, wanted: float, edge: float, error: float, residual: float
    ) -> Window:
        """Iterate until the levels have this `error` and `residual`, or rounding stops them.

        The plan is that the goal ends at the distance `wanted`, and `size` levels at `edge`.
        """
        edge = min(edge, self._reach - (self._reach - wanted) / 10)
        bandpass = Bandpass(self.goal.centre, edge, self._reach)
        steps = self._planned = min(bandpass.steps_for(GAIN, wanted), _LONGEST_PLAN)
        self._screen(_THRESHOLD * (edge - wanted))
        self._grow(size)
        for _ in range(_MOST_ROUNDS):
            if self._size == self._n:
                return self._window(self._n, math.inf)
            steps, before = min(steps, self._most_steps(bandpass)), self._residuals
            self._filter(bandpass, steps)
            cut, radius = self._cut()
            window = self._window(cut, radius)
            # Errors go as the square of the residuals.
            excess = math.sqrt(window.errors.max() / error)
            excess = max(excess, float(self._residuals[:cut].max()) / residual)
            _LOG.debug(f"{self._size} vectors, {steps} steps: {cut} levels, {excess:.2g} to go")
            amplified = steps * bandpass.rate(self._distances[cut - 1]) > _LEAST_GAIN
            slow = amplified and self._residuals[:cut].max() > _STALLED * before[:cut].max()
            if excess <= 1 or not self._goes_on(slow and math.isfinite(excess)):
                break
            self._reach = max(self._reach, 1.01 * self._distances[-1])
            bandpass = Bandpass(self.goal.centre, float(self._distances[-1]), self._reach)
            gain = min(max(math.log(excess) + 0.5, _LEAST_GAIN), GAIN)
            asked = bandpass.steps_for(gain, self._distances[min(cut, self._size - 1) - 1])
            if self._is_too_small(asked):
                self._grow(in_bundles(1.5 * self._size, self._n))
            else:
                steps = min(asked, max(2 * steps, self._planned))
        return window

    def _goes_on(self, stalled: bool) -> bool:
        """Rounds that gain nothing call for a finer filter. With the finest, they are the end."""
        self._stalls = self._stalls + 1 if stalled else 0
        if self._stalls >= 2 and self._threshold > LEAST_THRESHOLD:
            self._screen(self._threshold / 30)
        return self._stalls < 4

    def _is_too_small(self, steps: int) -> bool:
        """Whether the buffer is nearly used up, or lies so near that it takes these many steps."""
        spent = sum(taken for _, taken in self._history)
        crowded = self._size - self._needed() < max(self._size // 8, 3) and len(self._history) > 1
        tried = spent > _PATIENCE * self._planned or len(self._history) > _ROUNDS_A_SIZE
        return crowded or (tried and steps > _PATIENCE * self._history[-1][1])

    @property
    def _size(self) -> int:
        return self._x.shape[1]

    def _screen(self, threshold: float) -> None:
        self._threshold = LEAST_THRESHOLD if self.channel.pencil.space.exact else threshold
        self.reduction.sharpen(threshold)
        self._a, self._stalls = self.reduction.operator(self.channel.spin, threshold), 0

    def _grow(self, size: int) -> None:
        """Add random vectors. Until they have been filtered, nothing is known to be complete."""
        layout = self.channel.layout
        need = 8 * size * (ARRAYS * layout.n / self.run.comm.size + 8 * size)
        self.reduction.charge(self._a, 0, size)
        if not fits(self.run, need):
            raise MachineError(
                f"It takes {size} vectors to hold the levels and their close neighbours, which "
                f"need {size_text(need)} of memory a rank. Use more nodes."
            )
        self._fresh = size - self._size
        fresh = layout.random_vectors(self._fresh, (self._seed << 32) + size)
        self._x = np.hstack((self._x, self.reduction.to_basis(fresh)))
        self._history: list[tuple[Bandpass, int]] = []
        self._project()

    def _project(self) -> None:
        """Order the block by distance from the centre: the length of (A - centre) x for each x."""
        channel, centre = self.channel, self.goal.centre
        x, sx = channel.orthonormalise(self._x)
        shifted = channel.hamiltonian @ x - centre * sx
        projected = channel.gram(x, shifted)
        outside = self.reduction.from_basis(shifted - channel.mix(sx, projected))
        squares = channel.gram(outside, outside)
        _, rotation = channel.eigh(projected @ projected + squares)
        self._x, self._sx, self._shifted = (
            channel.mix(each, rotation) for each in (x, sx, shifted)
        )
        #: H - centre S in the block, and the squares of the residuals' parts outside of it.
        self._projected = rotation.conj().T @ projected @ rotation
        self._outside = np.einsum("ij,ij->j", rotation.conj(), squares @ rotation).real.clip(0)
        self._couplings = np.abs(self._projected) ** 2
        self._distances = np.maximum.accumulate(np.sqrt(self._couplings.sum(0) + self._outside))
        self._residuals = np.sqrt(self._outside)

    def _most_steps(self, bandpass: Bandpass) -> int:
        """The longest filter that neither swamps the weaker vectors nor overflows."""
        rates = bandpass.rate(np.array([self._distances[0], self._nearest])) + 1e-9
        return math.ceil((np.array([_MOST_GAIN, _OVERFLOW]) / rates).min())

    def _filter(self, bandpass: Bandpass, steps: int) -> None:
        self.reduction.charge(self._a, 2 * steps, self._size)
        offsets = np.copysign(
            self._distances.clip(0, bandpass.edge), self._projected.diagonal().real
        )
        residuals = self.reduction.from_basis(self._shifted - offsets * self._sx)
        del self._shifted, self._sx

        def progress(step: int) -> None:  # Most windows take three to four planned rounds.
            self.run.progress("Refining", math.tanh((self.degree / 2 + step) / 3 / self._planned))

        self._x += self.reduction.to_basis(
            bandpass.on_residuals(self._a, steps, offsets, residuals, progress)
        )
        self._history.append((bandpass, steps))
        self.degree += 2 * steps
        self._project()

    def _complete_radius(self) -> float:
        """The distance up to which no level can be missing from the block.

        A random vector has about 1 / sqrt(n) of every state. A state that has been amplified that
        much more than the last vector's, with a margin, would have taken its place.
        """
        distances = np.linspace(max(self._nearest, 0), self._distances[-1], 2)
        needed = math.log(30 * math.sqrt(self._n / self._fresh))
        # Each pass narrows the range in which the gain falls below what is needed.
        for _ in range(4):
            distances = np.linspace(distances[0], distances[1], 50)
            places = np.append(distances, self._distances[-1])
            gains = np.sum([steps * each.rate(places) for each, steps in self._history], axis=0)
            last = min(max(int((gains[:-1] - gains[-1] >= needed).sum()) - 1, 0), 48)
            distances = distances[last : last + 2]
        return float(distances[0])

    def _needed(self) -> int:
        by_index = self.goal.needed(self.goal.centre + self._projected.diagonal().real)
        return max(by_index, int((self._distances <= self.goal.cover).sum()))

    def _cut(self) -> tuple[int, float]:
        """The number of leading vectors that meets the goal with the least error.

        With it comes the distance up to which there is no other level, or 0 if that is not known.
        """
        distances, goal, needed = self._distances, self.goal, self._needed()
        # The next vector has not converged, so its level may be nearer than it seems.
        radii = np.minimum((distances[:-1] + distances[1:]) / 2, self._complete_radius())
        cuts = np.arange(1, self._size)
        usable = (cuts >= needed) & (radii > np.maximum(distances[:-1], goal.cover))
        if not usable.any():
            return min(needed, self._size), 0.0
        cuts, radii = cuts[usable], radii[usable]
        # For each cut, the residuals also hold the couplings to the vectors beyond it.
        squares = self._outside + np.cumsum(self._couplings[::-1], axis=0)[::-1][cuts]
        leading = np.arange(self._size) < cuts[:, None]
        errors = (squares / np.where(leading, radii[:, None] - distances, np.inf)).sum(axis=1)
        best = int(np.argmin(errors))
        self._residuals = np.sqrt(squares[best])
        return int(cuts[best]), float(radii[best])

    def _window(self, cut: int, radius: float) -> Window:
        """Ritz values differ from the levels by at most sum |r|^2 / (distance to the others)."""
        channel, centre = self.channel, self.goal.centre
        offsets, rotation = channel.eigh(self._projected[:cut, :cut])
        x, sx, shifted = (
            channel.mix(v[:, :cut], rotation) for v in (self._x, self._sx, self._shifted)
        )
        values, error = centre + offsets, math.inf
        if radius:
            error = float((self._residuals[:cut] ** 2 / (radius - self._distances[:cut])).sum())
        errors = error + channel.rounding(values, x)
        clear = errors.max() < (radius - self._distances[cut - 1]) / 4
        if not clear or self.goal.needed(values) > cut:
            errors[:] = math.inf
        residuals = channel.user_norms(shifted - offsets * sx)
        return Window(Interval(centre - radius, centre + radius), values, errors, residuals, x)
