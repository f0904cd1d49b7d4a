"""Eigenvalues by index: windows of converged levels, numbered from energies with exact counts.

The two ends of the spectrum are such anchors, and so is the rim of every numbered window. A new one
costs about as much as a density kernel, so it is made only for levels that are far from all others.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...chebyshev.series import Interval
from ...errors import ToleranceError
from .census import WIDE, Census
from .channel import Channel
from .counting import Anchor, count_below
from .levels import Level
from .orthonormal import Orthonormal, part
from .subspace import Goal, Subspace, Window, in_bundles

#: The most wanted levels in a window. Filters cost the same for any number, but projecting grows.
MOST_LEVELS = 400
# The spectrum's ends count as gaps of this many widths, from which the filter is nearly linear.
_OUTSIDE = 8.0
# The filter may reach this far across a gap, and so keeps clear of the levels on the other side.
_ACROSS = 0.75
# A rough count is trusted to this many standard deviations.
_SIGMAS = 4.0
# A block is planned this large only to get past a cluster. It can still grow if it has to.
_LARGEST_PLAN = 400
# A window that is placed by a rough count can miss, but each corrects the next.
_MOST_MISSES = 3


def reach_in_states(n: int) -> int:
    """Up to this many unwanted levels are cheaper to converge than to count."""
    return min(max(n // 16, 16), 160)


class Search:
    def __init__(self, basis: Orthonormal, spin: int, census: Census, error: float, vectors: bool):
        """Levels get this `error`. With `vectors`, those are kept and have that residual too."""
        self.basis, self.census, self.run = basis, census, basis.run
        self.channel = Channel(basis.pencil, spin)
        self.levels: dict[int, Level] = {}
        self.bounds, self.ends, self.degree = census.bounds, census.inner, 0
        self._error, self._vectors, self._n = error, vectors, census.states
        self._reach, self._windows = reach_in_states(self._n), 0
        self._tried: list[Interval] = []
        (low, high), outside = self.bounds, _OUTSIDE * self.bounds.width
        self._anchors = [
            Anchor(low, 0, Interval(low - outside, self.ends.low)),
            Anchor(high, self._n, Interval(self.ends.high, high + outside)),
        ]
        # If H is a multiple of S, a window would need all n vectors to find what is plain.
        self._plain = not vectors and not self.channel.hamiltonian.largest()
        if self._plain:
            level = Level(0.0, basis.pencil.rounding(self.bounds, 1), 0.0)
            self.levels = dict.fromkeys(range(1, self._n + 1), level)

    def likely_count(self, energy: float) -> int:
        return round(float(self.census.count(energy)))

    def find(self, indices: Sequence[int]) -> None:
        misses = 0
        with part(self.run, f"Spin {self.channel.spin + 1}"):
            while missing := [index for index in indices if index not in self.levels]:
                first, last = self._next_run(missing)
                anchor = self._anchor_for(first, last)
                if _distance(anchor, first, last) <= self._reach or misses >= _MOST_MISSES:
                    self._from_anchor(anchor, first, last)
                    misses = 0
                else:
                    self._by_guess(anchor, first, last)
                    misses = 0 if first in self.levels else misses + 1

    def within(self, interval: Interval) -> list[int]:
        census, (low, high) = self.census, interval.cut_to(self.bounds)
        with part(self.run, f"Spin {self.channel.spin + 1}"):
            while low < high and not self._plain:
                stop = census.energy(float(census.count(low)) + MOST_LEVELS)
                full = census.count(high) - census.count(low) > 1.2 * MOST_LEVELS
                low = self._cover(Interval(low, stop if full and stop > low else high), interval)
        return sorted(i for i, level in self.levels.items() if _touches(level, interval))

    def _next_run(self, missing: list[int]) -> tuple[int, int]:
        """The first and last of the indices that one window should take."""
        first = last = missing[0]
        for index in missing[1:]:
            if index - last > self._reach or index - first >= MOST_LEVELS:
                break
            last = index
        return first, last

    def _anchor_for(self, first: int, last: int) -> Anchor:
        """The nearest anchor, after making one of a wide gap if that is nearer."""

        def nearest() -> Anchor:
            return min(self._anchors, key=lambda a: (_distance(a, first, last), -a.gap.width))

        if _distance(nearest(), first, last) > self._reach:
            margin = self._reach / 2 + _SIGMAS * self.census.doubt(first)
            gap = self.census.wide_gap(first - margin, last + margin)
            if gap and not any(each.low < gap.centre < each.high for each in self._tried):
                self._count(gap)
        return nearest()

    def _count(self, gap: Interval) -> Anchor | None:
        self._tried.append(gap)
        anchor = count_below(self.basis, self.channel.spin, self.bounds, gap)
        self._anchors += [anchor] if anchor else []
        return anchor

    def _energy(self, index: float, anchor: Anchor) -> float:
        """About where a level lies, by the rough count from an anchor."""
        return self.census.energy(float(self.census.count(anchor.energy)) + index - anchor.count)

    def _from_anchor(self, anchor: Anchor, first: int, last: int) -> None:
        count, gap = anchor.count, anchor.gap
        if first <= count < last and gap.width > WIDE * self.bounds.width:
            last = count  # Each side of a wide gap has a better filter of its own.
        below, above = max(count - first + 1, 0), max(last - count, 0)
        low, high = self._energy(first - 1, anchor), self._energy(last, anchor)
        low = min(low, gap.low) if below else gap.high - _ACROSS * gap.width
        high = max(high, gap.high) if above else gap.low + _ACROSS * gap.width
        span = Interval(low, high)
        goal = Goal(span.centre, abs(anchor.energy - span.centre), anchor.energy, below, above)
        window = self._converge(goal, span.radius, below + above, anchor.clearance)
        self._number(window, anchor)

    def _by_guess(self, anchor: Anchor, first: int, last: int) -> None:
        margin = 2 * self.census.doubt(_distance(anchor, first, last))
        span = Interval(*(self._energy(i, anchor) for i in (first - 1 - margin, last + margin)))
        window = self._converge(Goal(span.centre, span.radius), span.radius, last - first + 1)
        self._number(window, self._anchor_in(window))

    def _cover(self, span: Interval, interval: Interval) -> float:
        """Find the levels in a span, and return the energy up to which all are known."""
        width = self.bounds.width
        near = [a for a in self._anchors[2:] if a.gap.low <= span.low <= a.gap.high]
        low = near[-1].energy if near else span.low
        if span.low <= self.ends.low:
            low = self.bounds.low - _OUTSIDE * width
        elif span.high >= self.ends.high and not near:
            span = Interval(low, self.bounds.high + _OUTSIDE * width)
        span = Interval(min(low, span.low), span.high)
        clearance = near[-1].clearance if near else math.inf
        window = self._converge(Goal(span.centre, span.radius), span.radius, 1, clearance)
        if any(_touches(level, interval) for level in map(Level, window.values, window.errors)):
            self._number(window, self._anchor_in(window))
        return window.span.high

    def _converge(
        self, goal: Goal, radius: float, states: int, clearance: float = math.inf
    ) -> Window:
        """About `states` levels within `radius`, good enough to tell their side of an anchor."""
        self._windows += 1
        error = min(self._error, clearance / 2)
        small = self.basis.pencil.space.exact  # Tight residuals then cost next to nothing.
        residual = self._error if self._vectors or small else math.inf
        kept: list[np.ndarray | None] = [None]

        def compute() -> list[object]:
            subspace = Subspace(self.channel, self.basis, self.bounds, goal, self._windows)
            with self.run.timed("subspace", "Refining"):
                found = subspace.converge(*self._plan(goal.centre, radius, states), error, residual)
            kept[0] = found.vectors if self._vectors else None
            return [found.span, found.values, found.errors, found.residuals, subspace.degree]

        name = f"Levels about {goal.centre:.6g}, {goal.cover:.6g}, {goal.below}, {goal.above}"
        saved: list = compute() if self._vectors else self.run.remember(name, compute)
        span, values, errors, residuals, degree = saved
        self.degree = max(self.degree, degree)
        window = Window(Interval(*span), *map(np.array, (values, errors, residuals)))
        if not window.errors.max() < clearance:
            raise _unresolved()
        return replace(window, vectors=kept[0])

    def _plan(self, centre: float, radius: float, states: int) -> tuple[int, float, float]:
        """The cheapest block: its size, and the distances of the wanted levels and of its end."""
        reach = max(centre - self.bounds.low, self.bounds.high - centre)
        distances = np.sort(np.abs(self.census.energies - centre))
        counts = self.census.count(centre + distances) - self.census.count(centre - distances)
        wanted = min(max(radius, float(np.interp(states - 0.5, counts, distances))), distances[-1])
        least = 1.15 * max(float(np.interp(wanted, distances, counts)), states) + 6
        sizes = np.geomspace(least, max(least, min(max(3 * least, _LARGEST_PLAN), self._n / 2)), 60)
        sizes = np.array([in_bundles(size, self._n) for size in sizes])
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
        values, span = window.values, window.span
        before = anchor.count - int((values < anchor.energy).sum())
        if not 0 <= before <= self._n - len(values):
            raise _unresolved()
        for k, numbers in enumerate(zip(values, window.errors, window.residuals, strict=True)):
            vector = None if window.vectors is None else window.vectors[:, k]
            value, error, residual = map(float, numbers)
            level = self.levels.setdefault(before + k + 1, Level(value, error, residual, vector))
            if abs(level.value - value) > 3 * (level.error + error):
                raise _unresolved()
        rims = Interval(span.low, values[0]), Interval(values[-1], span.high)
        for rim, count in zip(rims, (before, before + len(values)), strict=True):
            if 0 < count < self._n:
                self._anchors.append(Anchor(rim.centre, count, rim))


def _distance(anchor: Anchor, first: int, last: int) -> int:
    """How many unwanted levels lie between the anchor and the wanted ones."""
    return max(anchor.count - last, first - 1 - anchor.count, 0)


def _touches(level: Level, interval: Interval) -> bool:
    return interval.low - level.error <= level.value <= interval.high + level.error


def _unresolved() -> ToleranceError:
    return ToleranceError(
        "The eigenvalues could not be told apart well enough to number them. "
        "Use --method lapack, or --method series for rough values."
    )
