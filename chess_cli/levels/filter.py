"""Levels from filtered subspaces (`subspace.py`), numbered from energies with exact counts.

    number of a level = the count below an anchor + the levels between the anchor and itself

A rough count by Lanczos places each window of levels. An anchor is an energy with an exact count.
The two ends of the spectrum are anchors, and so is the rim of every numbered window. A new one
(`counting.py`) costs as much as a density kernel, so only levels far from all others get one.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..chebyshev.quadrature import Quadrature
from ..chebyshev.series import EPSILON, Interval
from ..errors import ToleranceError
from ..linalg.estimate import SpectralEstimate
from ..linalg.reduction import Reduction
from ..problem.accuracy import Accuracy
from ..problem.occupation import span_of
from .channel import Channel
from .counting import Anchor, count_below
from .finder import Level, Vectors
from .subspace import Goal, Subspace, Window, in_bundles

#: The most wanted levels in a window. Filters cost the same for any number, but projecting grows.
MOST_LEVELS = 400
#: A gap is wide from this part of the spectrum's width on.
WIDE = 0.01
# Good enough for the filters and counts beside a wide gap, so that A is most often made once.
_FIRST_THRESHOLD = 2e-5
# These steps resolve a hundredth of the spectrum's width, but leave stretches of that size without
# a Ritz value even inside a band. So a few candidates for a gap are examined more closely.
_LANCZOS_STEPS, _CANDIDATES = 100, 2
# The spectrum's ends count as gaps of this many widths, from which the filter is nearly linear.
_OUTSIDE = 8.0
# The filter may reach this far across a gap, and so keeps clear of the levels on the other side.
_ACROSS = 0.75
# A rough count is trusted to this many standard deviations.
_SIGMAS = 4.0
# A window that is placed by a rough count can miss, but each corrects the next.
_MOST_MISSES = 3


def reach_in_states(n: int) -> int:
    """Up to this many unwanted levels are cheaper to converge than to count."""
    return min(max(n // 16, 16), 160)


def stretches(indices: Sequence[int], n: int) -> list[tuple[int, int]]:
    """The first and last of the indices that each window takes."""
    found: list[tuple[int, int]] = []
    for index in indices:
        if (
            found
            and index - found[-1][1] <= reach_in_states(n)
            and index - found[-1][0] < MOST_LEVELS
        ):
            found[-1] = found[-1][0], index
        else:
            found.append((index, index))
    return found


class Filtered:
    """The levels of one spin at one k-point. All methods are collective."""

    def __init__(self, reduction: Reduction, spin: int, tolerance: float, vectors: bool) -> None:
        """With `vectors`, the eigenvectors are kept, and their residuals meet the tolerance."""
        self._reduction, self._pencil = reduction, reduction.pencil
        pencil, space = self._pencil, self._pencil.space
        self._channel, self._part = Channel(pencil, spin), f"Spin {spin + 1}: "
        reduction.sharpen(_FIRST_THRESHOLD)
        with space.stages.part(self._part):
            self._estimate = estimate = SpectralEstimate.of_matrices(
                pencil, [reduction.matrices[spin]], Accuracy(1), _LANCZOS_STEPS
            )
        #: From the lowest level to the highest, in the user's units.
        self.ends = Interval(*map(pencil.to_user, estimate.inner))
        self.n, self.degree, self.levels = space.n, 0, dict[int, Level]()
        # The engine has each complex level twice, and these counts have it once.
        self._rough = Quadrature([replace(estimate.recurrences[0].extend(0), n=space.n)])
        self._error = tolerance * span_of(*self.ends) / pencil.energy_unit
        self._vectors: dict[int, np.ndarray] | None = {} if vectors else None
        self._windows = 0
        self._tried: list[Interval] = []
        (low, high), outside = estimate.bounds, _OUTSIDE * estimate.bounds.width
        self._anchors = [
            Anchor(low, 0, Interval(low - outside, estimate.inner.low)),
            Anchor(high, self.n, Interval(estimate.inner.high, high + outside)),
        ]
        # If H is a multiple of S, a window would need all n vectors to find what is plain.
        if not vectors and not self._channel.hamiltonian.largest():
            level = Level(pencil.shift, 1e3 * EPSILON * pencil.energy_unit, 0.0)
            self.levels = dict.fromkeys(range(1, self.n + 1), level)

    def likely_count(self, energy: float) -> int:
        energy, rough = self._pencil.from_user(energy), self._rough
        anchor = min(
            self._anchors,
            key=lambda a: abs(rough.counts_below(a.energy) - rough.counts_below(energy)),
        )
        count = anchor.count + float(rough.counts_below(energy) - rough.counts_below(anchor.energy))
        return min(max(round(count), 0), self.n)

    def find(self, indices: Sequence[int]) -> list[Level]:
        misses = 0
        with self._pencil.space.stages.part(self._part):
            while missing := [index for index in indices if index not in self.levels]:
                first, last = stretches(missing, self.n)[0]
                anchor = self._anchor_for(first, last)
                if (
                    _distance(anchor, first, last) <= reach_in_states(self.n)
                    or misses >= _MOST_MISSES
                ):
                    self._from_anchor(anchor, first, last)
                else:
                    self._by_guess(anchor, first, last)
                misses = 0 if first in self.levels else misses + 1
        return [self.levels[index] for index in indices]

    def eigenvectors(self, indices: Sequence[int]) -> Vectors:
        """Vectors of different windows are orthogonal only as far as they have converged, so all
        are projected together once more."""
        assert self._vectors is not None
        none = np.empty((len(self._channel.layout.rows), 0))
        block = np.column_stack([none, *(self._vectors[i] for i in indices)])
        return Vectors(*self._channel.eigenvectors(block))

    def describe(self) -> dict[str, Any]:
        facts = {"npl": self.degree, "bounds": [*map(self._pencil.to_user, self._estimate.bounds)]}
        # A filter stands for no function, and so has no error of its own.
        return self._reduction.describe() | facts | {"errors": {"polynomial": 0.0}}

    def _anchor_for(self, first: int, last: int) -> Anchor:
        """The nearest anchor, after making one of a wide gap if that is nearer."""

        def nearest() -> Anchor:
            return min(self._anchors, key=lambda a: (_distance(a, first, last), -a.gap.width))

        reach, wide = reach_in_states(self.n), WIDE * self._estimate.bounds.width
        if _distance(nearest(), first, last) > reach:
            margin = reach / 2 + _SIGMAS * self._rough.deviation(first)
            candidates = self._rough.gaps(first - margin, last + margin, wide)
            gaps = (
                self._estimate.gap_around(c.centre, wide, roughly=True)
                for c in itertools.islice(candidates, _CANDIDATES)
            )
            gap = next((gap for gap in gaps if wide < gap.width < math.inf), None)
            if gap and not any(each.low < gap.centre < each.high for each in self._tried):
                self._count(gap)
        return nearest()

    def _count(self, gap: Interval) -> Anchor | None:
        self._tried.append(gap)
        anchor = count_below(self._reduction, self._channel.spin, self._estimate.bounds, gap)
        self._anchors += [anchor] if anchor else []
        return anchor

    def _energy(self, index: float, anchor: Anchor) -> float:
        """About where a level lies, by the rough count from an anchor."""
        return self._rough.energy_at(
            float(self._rough.counts_below(anchor.energy)) + index - anchor.count
        )

    def _from_anchor(self, anchor: Anchor, first: int, last: int) -> None:
        """Find all levels from the anchor to the wanted ones, so that no new count is needed."""
        count, gap = anchor.count, anchor.gap
        if first <= count < last and gap.width > WIDE * self._estimate.bounds.width:
            last = count  # Each side of a wide gap has a better filter of its own.
        below, above = max(count - first + 1, 0), max(last - count, 0)
        low, high = self._energy(first - 1, anchor), self._energy(last, anchor)
        low = min(low, gap.low) if below else gap.high - _ACROSS * gap.width
        high = max(high, gap.high) if above else gap.low + _ACROSS * gap.width
        span = Interval(low, high)
        goal = Goal(span.centre, abs(anchor.energy - span.centre), anchor.energy, below, above)
        self._number(self._converge(goal, span.radius, below + above, anchor.clearance), anchor)

    def _by_guess(self, anchor: Anchor, first: int, last: int) -> None:
        """Converge a window where the rough count puts the levels, and then count exactly."""
        margin = 2 * self._rough.deviation(_distance(anchor, first, last))
        span = Interval(*(self._energy(i, anchor) for i in (first - 1 - margin, last + margin)))
        window = self._converge(Goal(span.centre, span.radius), span.radius, last - first + 1)
        self._number(window, self._anchor_in(window))

    def _converge(
        self, goal: Goal, radius: float, states: int, clearance: float = math.inf
    ) -> Window:
        """Converge about `states` levels within `radius`, to less than an anchor's `clearance`."""
        space, keep = self._pencil.space, self._vectors is not None
        self._windows += 1
        # In a small problem, tight residuals cost next to nothing.
        error, residual = (
            min(self._error, clearance / 2),
            self._error if keep or space.exact else math.inf,
        )
        kept: list[np.ndarray | None] = [None]

        def compute() -> list[object]:
            subspace = Subspace(
                self._channel, self._reduction, self._estimate.bounds, goal, self._windows
            )
            with space.run.timed("subspace", "Refining"):
                found = subspace.converge(*self._plan(goal.centre, radius, states), error, residual)
            kept[0] = found.vectors if keep else None
            return [found.span, found.values, found.errors, found.residuals, subspace.degree]

        name = f"Levels about {goal.centre:.6g}, {goal.cover:.6g}, {goal.below}, {goal.above}"
        saved: list = compute() if keep else space.stages.remember(name, compute)
        span, values, errors, residuals, degree = saved
        self.degree = max(self.degree, degree)
        window = Window(Interval(*span), *map(np.array, (values, errors, residuals)))
        if not window.errors.max() < clearance:
            raise _unresolved()
        return replace(window, vectors=kept[0])

    def _plan(self, centre: float, radius: float, states: int) -> tuple[int, float, float]:
        """The cheapest block: its size, and the distances of the wanted levels and of its end."""
        rough, (low, high) = self._rough, self._estimate.bounds
        reach, distances = (
            max(centre - low, high - centre),
            np.sort(np.abs(rough.energies - centre)),
        )
        counts = rough.counts_below(centre + distances) - rough.counts_below(centre - distances)
        wanted = min(max(radius, float(np.interp(states - 0.5, counts, distances))), distances[-1])
        least = 1.15 * max(float(np.interp(wanted, distances, counts)), states) + 6
        sizes = np.geomspace(least, max(least, min(max(3 * least, MOST_LEVELS), self.n / 2)), 60)
        sizes = np.array([in_bundles(size, self.n) for size in sizes])
        edges = np.interp(0.9 * sizes, counts, distances, right=reach).clip(wanted + 1e-5 * reach)
        # A product's cost grows with the size, and the projection's faster.
        best = int(np.argmin(sizes**1.25 / np.sqrt(edges**2 - wanted**2)))
        return int(sizes[best]), wanted, float(edges[best])

    def _anchor_in(self, window: Window) -> Anchor:
        """An anchor inside the window: one that is known, or else a new one in its widest gap."""
        error = window.errors.max()
        for anchor in self._anchors:
            inside = window.span.low < anchor.energy < window.span.high
            if inside and np.abs(window.values - anchor.energy).min() > error:
                return anchor
        ends = np.concatenate(([window.span.low], window.values, [window.span.high]))
        for k in np.argsort(-np.diff(ends))[:3]:
            gap = Interval(ends[k] + error, ends[k + 1] - error)
            if gap.width > 0 and (counted := self._count(gap)):
                return counted
        raise _unresolved()

    def _number(self, window: Window, anchor: Anchor) -> None:
        """Number the window's levels from the anchor. Its two rims become anchors in turn."""
        values, span = window.values, window.span
        before = anchor.count - int((values < anchor.energy).sum())
        if not 0 <= before <= self.n - len(values):
            raise _unresolved()
        for k, numbers in enumerate(zip(values, window.errors, window.residuals, strict=True)):
            new = Level.of(self._pencil, *numbers)
            level = self.levels.setdefault(before + k + 1, new)
            if abs(level.value - new.value) > 3 * (level.error + new.error):
                raise _unresolved()
            if self._vectors is not None and window.vectors is not None:
                self._vectors.setdefault(before + k + 1, window.vectors[:, k])
        rims = Interval(span.low, values[0]), Interval(values[-1], span.high)
        for rim, count in zip(rims, (before, before + len(values)), strict=True):
            if 0 < count < self.n:
                self._anchors.append(Anchor(rim.centre, count, rim))


def _distance(anchor: Anchor, first: int, last: int) -> int:
    """How many unwanted levels lie between the anchor and the wanted ones."""
    return max(anchor.count - last, first - 1 - anchor.count, 0)


def _unresolved() -> ToleranceError:
    return ToleranceError("The levels could not be told apart well enough to number them.")
