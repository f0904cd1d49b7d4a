"""The occupation as a Chebyshev series, whose moments give mu with no more products.

The paper's method is one series of H. After folds, a far shorter one of the folded X does the same.
A series' own error has one sign over whole bands, so it is held to one threshold.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...algorithms.expansion import Expansion, expand
from ...chebyshev.series import (
    MAX_DEGREE,
    DegreeTooHigh,
    Interval,
    Series,
    fit,
    gapped_step,
    step_degree,
)
from ...chebyshev.smearing import ERF
from ...chebyshev.spectrum import Spectrum, escaping_sides
from ...control.accuracy import Accuracy
from ...control.folding import Folded
from ...control.kernel_error import Occupation
from ...control.retry import Retry
from ...control.smeared_folds import FOLDED_BOUNDS, folded_series
from ...control.spectrum import SpectrumEstimate
from ...engine.interface import Matrix
from ...problem.filling import Filling
from ...problem.space import Space
from .records import Filled, step, step_entropy

# The paper compares each width with one this much wider.
_WIDER = 1.25
# Moments to this degree take a few seconds at most, where they are used to look for a gap.
_LONGEST_SEARCH = 30_000
# With this many states right at mu, a large system is not searched for a gap.
_CROWDED = 0.1
# Folded moments count states to a thousandth with an erf of this part of the smearing's width.
_SHARPEST = 0.6


class _Series:
    """The expansions of the spin channels that share a mu."""

    def __init__(self, space: Space, expansions: Sequence[Expansion], accuracy: Accuracy) -> None:
        self.space, self.expansions, self.accuracy = space, expansions, accuracy
        self.total, self.dtype = space.size * len(expansions), expansions[0].matrix.dtype
        # A lone state at the Fermi level takes the whole error of the count. Where that is cheap
        # it is allowed for at once; elsewhere the check calls for it.
        self.count_error = accuracy.threshold / (self.total if space.exact else 1)

    def spectrum_to(self, name: str, degree: int, like: Series | None = None) -> Spectrum:
        def compute() -> np.ndarray:
            threshold = self.accuracy.threshold
            by_spin = [each.moments(degree, threshold, like=like) for each in self.expansions]
            return np.sum([moments[: degree + 1] for moments in by_spin], axis=0)

        name, stages = f"{name} to degree {degree}", self.space.stages
        with self.space.run.timed("moments"), stages.stage(name, degree, self.dtype):
            moments = np.array(stages.remember(name, compute))
        if any(escaping_sides(moments, 1e-4 * self.total)):
            raise Retry(self.accuracy.with_more_lanczos_steps())
        return Spectrum.from_moments(moments, self.expansions[0].interval)

    def mu_in(self, spectrum: Spectrum, filling: Filling) -> float:
        assert filling.width
        states, total = filling.states, self.total
        room = math.inf if states is None else min(states, total - states)
        noise = min(total * self.count_error * (1 if self.space.exact else 0.1), room / 10)
        return filling.mu_in(spectrum, filling.smearing, filling.width, noise)

    def summed(self, name: str, series: Series) -> list[Matrix]:
        def compute() -> list[Matrix]:
            return [each.evaluate(series, self.accuracy.threshold) for each in self.expansions]

        with self.space.run.timed("expansion"):
            return self.space.stages.matrices(name, compute, series.degree)


def thermodynamics(
    spectrum: Spectrum, filling: Filling, f: Occupation
) -> tuple[float, float | None]:
    """The entropy, and the change of the count with mu."""
    above, below = (spectrum.count(f.smearing, f.mu + k * f.width, f.width) for k in (0.25, -0.25))
    slope = None if filling.states is None else 2 * abs(above - below) / f.width
    return spectrum.entropy(f.smearing, f.mu, f.width), slope


def _size(f: Occupation) -> float:
    """Far below the spectrum all occupations are tiny, and the tolerance is relative to them."""
    return min(float(np.abs(f(f.bounds.nodes(256))).max()), 1.0)


class OneSeries(_Series):
    def __init__(
        self,
        estimate: SpectrumEstimate,
        hamiltonians: Sequence[Matrix],
        accuracy: Accuracy,
        mask: Matrix | None,
        fill: float,
    ) -> None:
        space, self.estimate, self.bounds = estimate.space, estimate, estimate.bounds
        expansions = [expand(space.engine, h, self.bounds, mask, fill) for h in hamiltonians]
        super().__init__(space, expansions, accuracy)

    def smeared(self, filling: Filling) -> Filled:
        bounds, smearing, width, error = (
            self.bounds,
            filling.smearing,
            filling.width,
            self.accuracy.threshold,
        )
        assert width
        most = smearing.degree(bounds, width, self.count_error)
        if most > MAX_DEGREE:
            raise DegreeTooHigh(most, "Give a larger --width or --temperature, or --method auto.")
        degree, like = math.ceil(most) + 2, None
        if not self.space.exact:  # That degree is for a mu in the middle, and is generous.
            window = self.estimate.fermi_window(filling)
            likely = min(max(bounds.centre, window.low - width), window.high + width)
            like = fit(smearing.about(likely, width), bounds, error, most)
            degree = like.degree + 1
        spectrum = self.spectrum_to("Moments", degree, like)
        mu = self.mu_in(spectrum, filling)
        gap = _gap_in(self.estimate, spectrum, filling, mu, ERF.degree(bounds, 1, 1e-3) / degree)
        f = Occupation(bounds, mu, smearing, width, gap, is_step=False)
        series = fit(f, bounds, error * _size(f), most)
        entropy, slope = thermodynamics(spectrum, filling, f)
        return replace(self._filled(f, series), entropy=entropy, slope=slope)

    def step(self, filling: Filling, gap: Interval) -> Filled:
        inside, error = gap.cut_to(self.bounds), self.accuracy.threshold
        # Lanczos approaches the edges from outside, so they may be a little further in.
        margin = inside.width * 0.02 * self.accuracy.lanczos_factor
        safe = Interval(inside.low + margin, inside.high - margin)
        if (degree := step_degree(self.bounds, safe, error)) > MAX_DEGREE:
            raise DegreeTooHigh(degree, "Use --method auto, which takes the nested schedule.")
        f, series = step(self.bounds, filling, gap, error), gapped_step(self.bounds, safe, error)
        return replace(self._filled(f, series), entropy=step_entropy(filling))

    def _filled(self, f: Occupation, series: Series) -> Filled:
        return Filled("series", f, self.summed("Series", series), None, series.degree, series.error)

    def gap_or_width(self, filling: Filling) -> Interval | float:
        """Narrow the smearing until it lies inside a gap, or a wider one gives the same energy."""
        bounds = self.bounds
        width = max(self.estimate.fermi_window(filling).width, bounds.width / 200) / 5
        while True:
            degree = math.ceil(ERF.degree(bounds, width, 1e-13))
            spectrum = self.spectrum_to("Moments", degree)
            mu = filling.mu_in(spectrum, ERF, width, 0.1)
            # That is less entropy than one state has at 1.5 widths from mu.
            if filling.may_have_gap and spectrum.entropy(ERF, mu, width) < 0.03:
                return self.estimate.gap_around(mu)
            narrow, wide = (
                spectrum.energy(ERF, filling.mu_in(spectrum, ERF, w, 1e-11), w)
                for w in (width, _WIDER * width)
            )
            if abs(wide - narrow) < 1e-10 * bounds.width:  # One level is partly filled.
                return width / 1.5
            if degree > _LONGEST_SEARCH * (1 if self.space.size <= 400 else 0.25):
                return width
            width /= 2


def _gap_in(
    estimate: SpectrumEstimate, spectrum: Spectrum, filling: Filling, mu: float, sharpest: float
) -> Interval | None:
    """The gap about mu, if moments this sharp resolve it, and it has the right count below it."""
    below, above = (spectrum.count(ERF, mu + k * sharpest, sharpest) for k in (-0.25, 0.25))
    if not filling.may_have_gap or (above - below > _CROWDED and not estimate.small):
        return None
    gap = estimate.gap_around(mu, narrowest=3 * sharpest)
    if not 3 * sharpest <= gap.width < np.inf:
        return None
    count = spectrum.count(ERF, gap.centre, sharpest)
    return gap if filling.states is None or abs(count - filling.states) < 0.4 else None


def after_folds(
    estimate: SpectrumEstimate, folded: Folded, filling: Filling, accuracy: Accuracy
) -> Filled | float:
    """Or mu alone, if that turns out to lie where the folds have not kept the states in order."""
    assert filling.width
    space, bounds, window = estimate.space, estimate.bounds, folded.window
    expansions = [expand(space.engine, x, FOLDED_BOUNDS, fill=1) for x in folded.matrices]
    expanded, width = _Series(space, expansions, accuracy), filling.width / bounds.width

    def series_at(level: float, error: float) -> Series:
        return folded_series(window, folded.padding, filling.smearing, level, width, error)

    def to_energy(x: np.ndarray) -> np.ndarray:
        return bounds.high - bounds.width * x

    level, degree = (window.first_low + window.first_high) / 2, -1
    if filling.mu is not None:
        level = (bounds.high - filling.mu) / bounds.width
    while (like := series_at(level, expanded.count_error)).degree > 1.15 * degree:
        degree = like.degree + 1
        spectrum = expanded.spectrum_to(f"Folded moments at {level:.6g}", degree, like)
        spectrum = replace(
            spectrum, energies=to_energy(window.continued(spectrum.energies, folded.padding))
        )
        mu = expanded.mu_in(spectrum, filling)
        level = (bounds.high - mu) / bounds.width
        if not folded.covers(level, width):
            return mu
    gap = _gap_in(estimate, spectrum, filling, mu, _SHARPEST * filling.width)
    f = Occupation(bounds, mu, filling.smearing, filling.width, gap, is_step=False)
    series = series_at(level, accuracy.threshold * _size(f))
    space.stages.records[:] = [r for r in space.stages.records if "moments" not in r["name"]]
    matrices, degree = (
        expanded.summed("Folded series", series),
        2 ** len(window.folds) * series.degree,
    )
    found = thermodynamics(spectrum, filling, f)
    return Filled("nested", f, matrices, None, degree, series.error, *found)
