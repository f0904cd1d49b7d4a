"""Narrowing the window by Lanczos on X itself.

That resolves the gap better as the folds widen it, and counts states better as X nears a projector.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..algorithms.lanczos import Lanczos, gap_around
from ..algorithms.purification import idempotency
from ..chebyshev.quadrature import Quadrature
from ..chebyshev.series import Interval
from ..engine.interface import Matrix
from ..problem.filling import Filling
from .spectrum import SpectrumEstimate
from .window import Window

# Counts of states are trusted to this many standard deviations. A miss costs time, not accuracy.
_SIGMAS = 3.0
# Enough steps to resolve a fifth of [0, 1].
_STEPS = 16
# On full matrices, a step for every so many rows costs less than one fold, and saves several. A gap
# shows after this many steps over its part of the spectrum.
_ROWS_A_STEP, _STEPS_A_GAP = 40, 1.5
# A window wider than this could hide a narrow gap near one of its ends, so X is looked at again.
_WIDE = 0.5
# Once its ends are this near 0 and 1, one fold can flatten such a gap beyond what Lanczos sees.
_NEARLY_DONE = 0.12
# From this width on, a few dozen steps converge the edges of a gap.
_OPEN = 0.2
# For counting, elements below this part of the window's distance from 0 and 1 are left out. That
# moves eigenvalues by up to about _BLUR times their size.
_THRESHOLD, _BLUR = 0.003, 15
# What screening may have taken from Tr(X - X^2).
_TRACE_NOISE = 0.02
# An edge that was seen within this many thresholds of 0 or 1 is too blurred to be unfolded.
_CLEAR = 100


class GapSearch:
    """Energies are given as points of the first X."""

    def __init__(self, spectrum: SpectrumEstimate, filling: Filling, lanczos_factor: int) -> None:
        self.spectrum, self._factor = spectrum, lanczos_factor
        self.level = self.to_x(filling.mu or 0)
        self.states: float | None = filling.whole_states
        if filling.states is not None and filling.whole_states is None:
            # The partly filled level alone.
            self.states = math.floor(filling.states) + 0.5

    def to_x(self, energy: float) -> float:
        return (self.spectrum.bounds.high - energy) / self.spectrum.bounds.width

    def to_energy(self, x: float) -> float:
        return self.spectrum.bounds.high - x * self.spectrum.bounds.width

    def ends(self, window: Window) -> Interval:
        """Limits from outside on the HOMO and the LUMO, as energies."""
        return Interval(self.to_energy(window.first_high), self.to_energy(window.first_low))

    def gap(self, window: Window, threshold: float) -> Interval:
        """The HOMO and the LUMO of the gap that the folds have opened, at this threshold."""
        homo, lumo = self.ends(window)
        if count := window.surveyed_at:
            clear = _CLEAR * threshold
            homo = homo if window.folded(window.first_high, count) < 1 - clear else -math.inf
            lumo = lumo if window.folded(window.first_low, count) > clear else math.inf
        ends = Interval(homo, lumo)
        if window.has_edges and math.isfinite(ends.width):
            return ends
        inside = self.level if self.states is None else window.unfolded(0.5)
        seen = self.spectrum.gap_around(self.to_energy(inside))
        # Both lie outside the gap. An end that Lanczos leaves infinite has no state beyond it.
        nearer = Interval(max(seen.low, ends.low), min(seen.high, ends.high))
        pairs = zip(nearer, seen, strict=True)
        return Interval(*(near if math.isfinite(end) else end for near, end in pairs))

    def is_due(self, window: Window, padding: float) -> bool:
        since = len(window.folds) - window.surveyed_at
        waited = since >= (1 if window.distance < _NEARLY_DONE else 2)
        wide = window.padded(padding).width > _WIDE and window.gap > padding / 4
        return waited and wide and not window.certain

    def first(self, window: Window, xs: Sequence[Matrix], gap: float) -> None:
        """Narrow by what is known of H, whose gap is likely this part of its spectrum."""
        spectrum, bounds = self.spectrum, self.spectrum.bounds
        if not (spectrum.space.engine.screens or spectrum.small):
            spectrum.refine(round(min(_STEPS_A_GAP / gap, spectrum.space.size / _ROWS_A_STEP)))
        quadrature = spectrum.quadrature.mapped(-1 / bounds.width, self.to_x(0))
        if self._narrow(window, quadrature, xs, spectrum.blur):
            self._settle(window, self.edges_in_h((window.low + window.high) / 2))

    def as_before(self, window: Window, gap: Interval) -> bool:
        """Take the gap of an earlier step, if it is about where it was and the count allows it."""
        near = Interval(self.to_x(gap.high + gap.width / 4), self.to_x(gap.low - gap.width / 4))
        if self.states is not None:
            likely = self.spectrum.quadrature.around_count(self.states)
            if not likely.low - gap.width < gap.centre < likely.high + gap.width:
                return False
        near = near.cut_to(Interval(0, 1))
        if not near.width > 0:
            return False
        trial = Window(*near, *near)
        self._settle(trial, self.edges_in_h(near.centre))
        if trial.has_edges:
            vars(window).update(vars(trial))
        return trial.has_edges

    def again(self, window: Window, xs: Sequence[Matrix], first_seed: int = 100) -> None:
        spectrum, seed = self.spectrum, first_seed + len(window.folds)
        coarse = (
            spectrum.threshold_for(1) and _THRESHOLD * max(window.distance, 0.02) / self._factor
        )
        steps = _STEPS * (3 if spectrum.small else self._factor * (1 if coarse else 2))
        with spectrum.space.run.timed("gap"):
            runs = self._recurrences(xs, coarse, seed)
            quadrature = Quadrature([each.extend(steps) for each in runs])
            self._narrow_by_traces(window, xs)
            if self._narrow(window, quadrature, xs, max(_BLUR * coarse, 10 * spectrum.rounding)):
                if coarse:
                    runs = self._recurrences(xs, spectrum.threshold_for(window.width), seed)
                accuracy, most = spectrum.edge_search
                accuracy *= min(window.width / window.gap, 10)
                middle, whole = (window.low + window.high) / 2, Interval(0, 1)
                self._settle(window, gap_around(runs, middle, whole, accuracy, most, _OPEN / 2))

    def _narrow_by_traces(self, window: Window, xs: Sequence[Matrix]) -> None:
        if self.states is None or not (self.spectrum.small or window.distance < _NEARLY_DONE):
            return
        found = idempotency(self.spectrum.space.engine, xs)
        low, high = found._replace(undecided=abs(found.undecided) + _TRACE_NOISE).around(
            self.states
        )
        if low < min(high, window.high) and high > window.low:
            window.shrink(low, high)

    def _recurrences(self, xs: Sequence[Matrix], threshold: float, seed: int) -> list[Lanczos]:
        return [self.spectrum.lanczos(self.spectrum.operator(x, threshold), seed) for x in xs]

    def _narrow(
        self, window: Window, quadrature: Quadrature, xs: Sequence[Matrix], blur: float
    ) -> bool:
        """Shrink the window to what a quadrature of X allows. Is it now likely an open gap?"""
        level = window.folded(self.level)
        if self.states is None:
            allowed = quadrature.around(level)
        else:
            trace = sum(self.spectrum.space.engine.trace(x) for x in xs)
            allowed, sigma = quadrature.fermi_window(self.states, trace, _SIGMAS)
        # What contradicts the window is not believed; the final trace will tell which is right.
        if allowed.low - blur < window.high and allowed.high + blur > window.low:
            window.shrink(allowed.low - blur, allowed.high + blur)
        window.surveyed_at = len(window.folds)
        middle = Interval(window.low + window.width / 5, window.high - window.width / 5)
        if window.width < _OPEN or quadrature.weight(middle) >= 0.05:
            return False
        if self.states is None:
            return middle.low < level < middle.high
        count = quadrature.weight(Interval(middle.centre, np.inf))
        miss = abs(count + trace - quadrature.spectrum.trace(lambda x: x) - self.states)
        # A small system is not worth a guess.
        doubt = _SIGMAS * sigma
        return miss + doubt < 0.45 if self.spectrum.small else miss < doubt + 0.45

    def _settle(self, window: Window, gap: Interval) -> None:
        """Take this gap of X for the right one, and steer by its edges.

        That spares all further Lanczos runs. The final trace tells if it was another gap.
        """
        gap, ripples = gap.cut_to(Interval(0, 1)), window.ripples
        holds_level = self.states is not None or gap.low < window.folded(self.level) < gap.high
        if gap.width < window.width / 2 or not holds_level:
            return
        slack = window.width / 100
        window.has_edges = ripples.low < gap.low and gap.high < ripples.high
        window.has_edges &= window.low - slack < gap.low and gap.high < window.high + slack
        window.shrink(*gap)
        window.certain = True

    def edges_in_h(self, x: float) -> Interval:
        """The ends, in the first X, of the gap around one of its points."""
        gap = self.spectrum.gap_around(self.to_energy(x)).cut_to(self.spectrum.bounds)
        return Interval(self.to_x(gap.high), self.to_x(gap.low))

    def beyond(self, window: Window, missing: int) -> Window | None:
        """A new window on the far side of a wrong gap, which had `missing` states too few above it.

        That count is exact, and counting on from there leaves almost nothing to chance.
        """
        x, (below, above), quadrature = (
            window.unfolded(0.5),
            window.proved,
            self.spectrum.quadrature,
        )
        edges = self.edges_in_h(x)
        states = abs(missing) + 1.5 + 5 * math.sqrt(2 * abs(missing) / quadrature.vectors)
        far = quadrature.around(self.to_energy(x), states)
        # The edges are approached from inside the bands, so the window begins a little before them.
        if missing > 0:
            above = min(above, x)
            low, high = self.to_x(far.high), edges.low + (x - edges.low) / 50
        else:
            below = max(below, x)
            low, high = edges.high - (edges.high - x) / 50, self.to_x(far.low)
        low, high = max(low - self.spectrum.blur, below), min(high + self.spectrum.blur, above)
        low, high = (low, high) if low < high else (below, above)
        return Window(low, high, low, high, proved=[below, above]) if below < above else None
