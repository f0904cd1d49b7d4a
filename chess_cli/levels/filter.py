"""Levels from filtered subspaces (`iteration.py`), numbered from energies with exact counts.

    number of a level = the count below an anchor + the levels between the anchor and itself

An anchor is an energy with an exact count of the states below it. The two ends of the spectrum are
anchors, and so are those of each numbered window. A new one (`counting.py`) costs as much as a
density kernel, so only levels far from all others get one. A Lanczos estimate places the windows.
"""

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
from .finder import UNRESOLVED, Level, Vectors
from .iteration import Converged, SubspaceIteration, Wanted

#: The most wanted levels in a window. Filters cost the same for any number, but projecting grows.
MOST_LEVELS = 400
# A gap is wide from this part of the spectrum's width on.
_WIDE = 0.01
# Good enough for the filters and counts beside a wide gap, so that A is most often made once.
_FIRST_THRESHOLD = 2e-5
# These steps resolve a hundredth of the spectrum's width.
_LANCZOS_STEPS = 100
# The spectrum's ends count as gaps of this many widths, from which the filter is nearly linear.
_OUTSIDE = 8.0
# The filter may reach this far across a gap, and so keeps clear of the levels on the other side.
_ACROSS = 0.75
# A window that is placed by an estimated count can miss, but each one corrects the next.
_MOST_MISSES = 3


def most_extra_levels(n: int) -> int:
    """Up to this many unwanted levels are cheaper to converge than to count."""
    return min(max(n // 16, 16), 160)


def stretches(indices: Sequence[int], n: int) -> list[tuple[int, int]]:
    """The first and last of the ascending indices that each window takes."""
    windows: list[list[int]] = []
    for index in indices:
        is_near = windows and index - windows[-1][-1] <= most_extra_levels(n)
        if not (is_near and index - windows[-1][0] < MOST_LEVELS):
            windows.append([])
        windows[-1].append(index)
    return [(window[0], window[-1]) for window in windows]


def widest_gap(counts: Quadrature, low: float, high: float) -> Interval:
    """The widest stretch without a Ritz value that may have from `low` to `high` states below."""
    margin = 4 * counts.deviation((low + high) / 2)
    return counts.widest(counts.between(low - margin, high + margin))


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
        self.ends = pencil.in_users_units(estimate.inner)
        self.n, self.degree, self.levels = space.n, 0, dict[int, Level]()
        # The engine's real form of a complex H has each level twice, so the counts are scaled to n.
        self._counts = Quadrature([replace(estimate.recurrences[0].extend(0), n=space.n)])
        self._error = tolerance * span_of(*self.ends) / pencil.energy_unit
        self._keeps_vectors, self._vectors = vectors, dict[int, np.ndarray]()
        self._wide = _WIDE * estimate.bounds.width
        (low, high), outside = estimate.bounds, _OUTSIDE * estimate.bounds.width
        self._anchors = [
            Anchor(low, 0, Interval(low - outside, estimate.inner.low)),
            Anchor(high, self.n, Interval(estimate.inner.high, high + outside)),
        ]
        # If H is a multiple of S, a window would need all n vectors to find its one level.
        if not vectors and not self._channel.hamiltonian.largest():
            level = Level(pencil.shift, 1e3 * EPSILON * pencil.energy_unit, 0.0)
            self.levels = dict.fromkeys(range(1, self.n + 1), level)

    def likely_count(self, energy: float) -> int:
        """The levels below an energy, as Lanczos estimates them from the nearest anchor."""
        count = float(self._counts.counts_below(self._pencil.from_user(energy)))
        anchor = min(self._anchors, key=lambda anchor: abs(count - self._estimated(anchor)))
        return min(max(round(anchor.count + count - self._estimated(anchor)), 0), self.n)

    def find(self, indices: Sequence[int]) -> list[Level]:
        misses, reach = 0, most_extra_levels(self.n)
        with self._pencil.space.stages.part(self._part):
            while missing := [index for index in indices if index not in self.levels]:
                first, last = stretches(missing, self.n)[0]
                if self._nearest_anchor(first, last).distance(first, last) > reach:
                    self._count_in_wide_gap(first, last)
                anchor = self._nearest_anchor(first, last)
                if anchor.distance(first, last) <= reach or misses >= _MOST_MISSES:
                    self._from_anchor(anchor, first, last)
                else:
                    self._by_guess(anchor, first, last)
                misses = 0 if first in self.levels else misses + 1
        return [self.levels[index] for index in indices]

    def eigenvectors(self, indices: Sequence[int]) -> Vectors:
        """Vectors of different windows are orthogonal only as far as they have converged, so all
        are projected together once more."""
        return self._channel.eigenvectors([self._vectors[index] for index in indices])

    def describe(self) -> dict[str, Any]:
        facts = {"npl": self.degree, "bounds": self._pencil.in_users_units(self._estimate.bounds)}
        # A filter stands for no function, and so has no error of its own.
        return self._reduction.describe() | facts | {"errors": {"polynomial": 0.0}}

    def _nearest_anchor(self, first: int, last: int) -> Anchor:
        return min(self._anchors, key=lambda each: (each.distance(first, last), -each.gap.width))

    def _estimated(self, anchor: Anchor) -> float:
        return float(self._counts.counts_below(anchor.energy))

    def _energy(self, index: float, anchor: Anchor) -> float:
        """About where a level lies, by the estimated count from an anchor."""
        return self._counts.energy_at(self._estimated(anchor) + index - anchor.count)

    def _count(self, gap: Interval) -> Anchor | None:
        anchor = count_below(self._reduction, self._channel.spin, self._estimate.bounds, gap)
        self._anchors += [anchor] if anchor else []
        return anchor

    def _count_in_wide_gap(self, first: int, last: int) -> None:
        """Make an anchor of a wide gap near these levels, if there is one."""
        reach = most_extra_levels(self.n) / 2
        seen = widest_gap(self._counts, first - reach, last + reach)
        if seen.width > self._wide:  # Even inside a band, Ritz values may lie that far apart.
            gap = self._estimate.gap_around(seen.centre, self._wide, roughly=True)
            is_known = any(gap.low < anchor.energy < gap.high for anchor in self._anchors)
            if self._wide < gap.width < math.inf and not is_known:
                self._count(gap)

    def _from_anchor(self, anchor: Anchor, first: int, last: int) -> None:
        """Find all levels from the anchor to the wanted ones, so that no new count is needed."""
        count, gap = anchor.count, anchor.gap
        if first <= count < last and gap.width > self._wide:
            last = count  # Each side of a wide gap has a better filter of its own.
        below, above = max(count - first + 1, 0), max(last - count, 0)
        low, high = self._energy(first - 1, anchor), self._energy(last, anchor)
        low = min(low, gap.low) if below else gap.high - _ACROSS * gap.width
        high = max(high, gap.high) if above else gap.low + _ACROSS * gap.width
        wanted = Wanted(Interval(low, high), anchor.energy, below, above)
        self._number(self._converge(wanted, anchor.clearance), anchor)

    def _by_guess(self, anchor: Anchor, first: int, last: int) -> None:
        """Converge a window where the estimated count puts the levels, and then count exactly."""
        margin = 2 * self._counts.deviation(anchor.distance(first, last))
        low, high = self._energy(first - 1 - margin, anchor), self._energy(last + margin, anchor)
        window = self._converge(Wanted(Interval(low, high), pivot=high))
        self._number(window, self._anchor_in(window))

    def _converge(self, wanted: Wanted, clearance: float = math.inf) -> Converged:
        """The errors have to be less than an anchor's `clearance`, to tell a level's side of it."""
        space, keeps = self._pencil.space, self._keeps_vectors
        subspace = SubspaceIteration(self._channel, self._reduction, self._estimate.bounds, wanted)
        # In a small problem, tight residuals cost next to nothing.
        residual = self._error if keeps or space.is_small_and_dense else math.inf

        def converge() -> Converged:
            with space.run.timed("subspace", "Refining"):
                return subspace.converge(self._counts, min(self._error, clearance / 2), residual)

        if keeps:  # Vectors are too large for the checkpoint.
            window = converge()
        else:
            name = f"Levels about {wanted.span.centre:.6g}, {wanted.pivot_distance:.6g}, "
            name += f"{wanted.below}, {wanted.above}"
            span, *arrays, degree = space.stages.remember(name, lambda: converge()[:-1])
            values, errors, residuals = map(np.array, arrays)
            window = Converged(Interval(*span), values, errors, residuals, degree, None)
        self.degree = max(self.degree, window.degree)
        if not window.errors.max() < clearance:
            raise ToleranceError(UNRESOLVED)
        return window

    def _anchor_in(self, window: Converged) -> Anchor:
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
        raise ToleranceError(UNRESOLVED)

    def _number(self, window: Converged, anchor: Anchor) -> None:
        """Number the window's levels from the anchor. Its two ends become anchors in turn."""
        values, span = window.values, window.span
        before = anchor.count - int((values < anchor.energy).sum())
        if not 0 <= before <= self.n - len(values):
            raise ToleranceError(UNRESOLVED)
        for k, numbers in enumerate(zip(values, window.errors, window.residuals, strict=True)):
            new = Level.of(self._pencil, *numbers)
            level = self.levels.setdefault(before + k + 1, new)
            if abs(level.value - new.value) > 3 * (level.error + new.error):
                raise ToleranceError(UNRESOLVED)
            if window.vectors is not None:
                self._vectors.setdefault(before + k + 1, window.vectors[:, k])
        rims = Interval(span.low, values[0]), Interval(values[-1], span.high)
        for rim, count in zip(rims, (before, before + len(values)), strict=True):
            if 0 < count < self.n:
                self._anchors.append(Anchor(rim.centre, count, rim))
