"""The paper's method: one expansion, whose moments give mu and the width with no more products."""

import math
from dataclasses import replace

import numpy as np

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
from ..accuracy import Accuracy, Redo
from ..expansion import Expansion
from .fermi_region import FermiRegion
from .occupancy import Filling

# The paper compares each width with one this much wider.
_WIDER = 1.25


class SeriesFiller:
    """The series' own error has one sign over whole bands, so it is held to one floor."""

    def __init__(
        self, region: FermiRegion, expansions: list[Expansion], accuracy: Accuracy
    ) -> None:
        self.region, self.expansions, self.accuracy = region, expansions, accuracy
        self.survey, self.wanted, self.bounds = region.survey, region.wanted, region.bounds
        self.run = region.survey.run

    def smeared(self, width: float) -> Filling:
        wanted, bounds, total = self.wanted, self.bounds, self.region.total
        smearing, error, exact = wanted.smearing, self.accuracy.floor, self.survey.exact
        # A lone state at the Fermi level takes the whole error of the count. Where that is cheap
        # it is allowed for at once; elsewhere the check calls for it.
        count_error = error / total if exact else error
        estimate = smearing.degree(bounds, width, count_error)
        if estimate > MAX_DEGREE:
            raise DegreeTooHigh(estimate, "Give a larger --width or --temperature, or none.")
        degree, like = math.ceil(estimate) + 2, None
        if not exact:  # The estimate is for a mu in the middle, and is generous.
            window = self.region.window
            likely = min(max(bounds.centre, window.low - width), window.high + width)
            like = fit(smearing.about(likely, width), bounds, error, estimate)
            degree = like.degree + 1
        spectrum = self._spectrum(degree, like)
        room = math.inf if wanted.states is None else min(wanted.states, total - wanted.states)
        noise = min(total * count_error * (1 if exact else 0.1), room / 10)
        mu = wanted.mu_in(spectrum, smearing, width, noise)
        gap = self._gap_in(spectrum, degree, mu)
        filling = Filling("series", bounds, mu, smearing, width, gap, is_step=False)
        filling.entropy = spectrum.entropy(smearing, mu, width)
        if wanted.states is not None:
            above, below = (spectrum.count(smearing, mu + k * width, width) for k in (0.25, -0.25))
            filling.slope = 2 * abs(above - below) / width
        # Far below the spectrum all occupations are tiny, and the tolerance is relative to them.
        size = min(float(np.abs(filling.occupation(bounds.nodes(256))).max()), 1.0)
        return self._evaluate(filling, fit(filling.occupation, bounds, error * size, estimate))

    def step(self, gap: Interval) -> Filling:
        inside, error = gap.cut_to(self.bounds), self.accuracy.floor
        # Lanczos approaches the edges from outside, so they may be a little further in.
        margin = inside.width * 0.02 * self.accuracy.care
        safe = Interval(inside.low + margin, inside.high - margin)
        if (degree := step_degree(self.bounds, safe, error)) > MAX_DEGREE:
            raise DegreeTooHigh(degree, "Use --method auto, which takes the nested schedule.")
        filling = Filling.step("series", self.bounds, self.wanted, gap, error)
        return self._evaluate(filling, gapped_step(self.bounds, safe, error))

    def narrow(self, guess: float) -> Interval | float:
        """Narrow the smearing until it lies inside a gap, or a wider one gives the same energy.

        Returns the gap, or else the width. `guess` is an upper limit on the gap.
        """
        wanted, bounds = self.wanted, self.bounds
        most = 60_000 if self.survey.n <= 400 else 15_000  # A few seconds' work.
        width = max(guess, bounds.width / 200) / 5
        while True:
            degree = math.ceil(ERF.degree(bounds, width, 1e-13))
            spectrum = self._spectrum(degree)
            mu = wanted.mu_in(spectrum, ERF, width, 0.1)
            # That is less entropy than one state has at 1.5 widths from mu.
            if wanted.may_have_gap and spectrum.entropy(ERF, mu, width) < 0.03:
                return self.survey.gap_around(mu)
            narrow, wide = (
                spectrum.energy(ERF, wanted.mu_in(spectrum, ERF, w, 1e-11), w)
                for w in (width, _WIDER * width)
            )
            if abs(wide - narrow) < 1e-10 * bounds.width:  # One level is partly filled.
                return width / 1.5
            if 2 * degree > most:
                return width
            width /= 2

    def _gap_in(self, spectrum: Spectrum, degree: int, mu: float) -> Interval | None:
        """The gap about mu, if the moments resolve it and it has the right count below it."""
        if not self.wanted.may_have_gap:
            return None
        sharpest = ERF.degree(self.bounds, 1, 1e-3) / degree
        gap = self.survey.gap_around(mu, narrowest=3 * sharpest)
        if not 3 * sharpest <= gap.width < np.inf:
            return None
        count, states = spectrum.count(ERF, gap.centre, sharpest), self.wanted.states
        return gap if states is None or abs(count - states) < 0.4 else None

    def _spectrum(self, degree: int, like: Series | None = None) -> Spectrum:
        run, floor = self.run, self.accuracy.floor

        def compute() -> np.ndarray:
            by_spin = [each.moments(degree, floor, like=like) for each in self.expansions]
            return np.sum([moments[: degree + 1] for moments in by_spin], axis=0)

        name = f"Moments to degree {degree}"
        with run.timed("moments"), run.stage(name, degree):
            moments = np.array(run.remember(name, compute))
        if any(escaping_sides(moments, 1e-4 * self.region.total)):
            raise Redo(replace(self.accuracy, care=2 * self.accuracy.care))
        return Spectrum.from_moments(moments, self.bounds)

    def _evaluate(self, filling: Filling, series: Series) -> Filling:
        def compute() -> list[object]:
            return [each.evaluate(series, self.accuracy.floor) for each in self.expansions]

        with self.run.timed("expansion"):
            filling.matrices = self.run.matrices("Series", compute, series.degree)
        filling.degree, filling.polynomial_error = series.degree, series.error
        return filling
