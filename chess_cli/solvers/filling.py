"""Filling the states of orthonormal Hamiltonians: choosing a method, mu and the width."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..chebyshev.series import (
    MAX_DEGREE,
    DegreeTooHigh,
    Function,
    Interval,
    Series,
    fit,
    gapped_step,
    step_degree,
)
from ..chebyshev.smearing import ERF, FERMI, Smearing, step_width
from ..chebyshev.spectrum import Spectrum, escaping_sides
from ..engine.algebra import Matrix
from ..errors import ToleranceError
from .accuracy import Accuracy, Redo
from .expansion import expand
from .folding import Folding, NoGap, Projectors, expected_folds
from .pencil import Pencil
from .survey import Survey

# The series' own error, in floors. It has one sign over whole bands, and so adds up in the energy.
POLYNOMIAL_ERROR = 1.0
# The paper compares each width with one this much wider.
_WIDER = 1.25
# In the search for a gap, counts need only tell one state from none.
_SEARCH_TOLERANCE = 1e-3
# Levels closer than this part of the spectrum's width count as one degenerate level.
DEGENERATE = 1e-7
# Lanczos steps that resolve a twentieth of the valence spread.
_METAL_STEPS = 150
# A large system without a gap is smeared over this part of its valence spread.
_DEFAULT_WIDTH = 0.02


@dataclass(frozen=True)
class Occupancy:
    """What the user asked for, in the pencil's units: `states` to fill, or a `mu`."""

    states: float | None
    mu: float | None
    smearing: Smearing
    #: None at zero temperature.
    width: float | None

    @property
    def whole_states(self) -> int | None:
        whole = self.states is not None and abs(self.states - round(self.states)) < 1e-9
        return round(self.states) if whole and self.states is not None else None

    @property
    def may_have_gap(self) -> bool:
        return self.mu is not None or self.whole_states is not None


@dataclass
class Filling:
    """f(H) for some spin channels that share a mu. Energies are in the pencil's units."""

    matrices: list[Matrix]
    method: str
    degree: int
    bounds: Interval
    polynomial_error: float
    mu: float
    smearing: Smearing
    width: float
    #: The HOMO and the LUMO, where there is a gap. An end is infinite if there is no such state.
    gap: Interval | None
    #: Whether f is 1 below `gap` and 0 above it. If not, it is `occupation`.
    is_step: bool
    entropy: float | None = None
    #: The change of the count of states with mu, where mu was found from that count.
    slope: float | None = None
    #: A rough picture of the spectrum, if one was asked for.
    spectrum: Spectrum | None = None

    @property
    def occupation(self) -> Function:
        if self.is_step:
            return lambda energies: (energies < self.mu).astype(float)
        return self.smearing.about(self.mu, self.width)


class Filler:
    def __init__(
        self, pencil: Pencil, hamiltonians: list[Matrix], accuracy: Accuracy, mask: Matrix | None,
        fill: float,
    ) -> None:  # fmt: skip
        """`fill` is the fraction of blocks that the result is expected to have."""
        self.pencil, self.run, self.hamiltonians = pencil, pencil.run, hamiltonians
        self.accuracy, self.mask, self.fill = accuracy, mask, fill
        self.survey = Survey(pencil, hamiltonians, accuracy)
        self.bounds = self.survey.bounds
        self.run.report["bounds"] = pencil.to_user(np.array(self.bounds))
        self.total = len(hamiltonians) * self.survey.n
        self.error = POLYNOMIAL_ERROR * accuracy.floor
        self._expansions = [
            expand(self.run.algebra, h, self.bounds, mask, fill) for h in hamiltonians
        ]

    def filled(self, wanted: Occupancy) -> Filling:
        if (plain := self._empty_or_full(wanted)) is not None:
            return plain
        method = "series" if self.mask is not None else self.run.options.method
        if wanted.may_have_gap and method != "series" and self._nested_is_worth_trying(wanted):
            try:
                return self._nested(wanted)
            except NoGap:
                self.run.report["stages"] = [
                    s for s in self.run.report["stages"] if s["degree"] == 1
                ]
                if wanted.width is None and not self.survey.exact and method == "auto":
                    return self._without_gap(wanted, _DEFAULT_WIDTH * self._spread(wanted))
        if method == "nested":
            raise ToleranceError(
                "--method nested needs a gap at the Fermi level, well above the width of any "
                "smearing, and there is none. Use --method auto or series."
            )
        return self._smeared(wanted, wanted.width) if wanted.width else self._cold_series(wanted)

    def _empty_or_full(self, wanted: Occupancy) -> Filling | None:
        reach = wanted.smearing.reach * (wanted.width or 0)
        low, high = self.bounds.low - reach, self.bounds.high + reach
        if wanted.mu is not None and not low < wanted.mu < high:
            mu = wanted.mu
        elif wanted.whole_states in (0, self.total):
            mu = high if wanted.whole_states else low
        else:
            return None
        full, ends = mu >= high, self.survey.ends()
        matrices = [self.run.algebra.combine([], 0, float(full)) for _ in self.hamiltonians]
        gap = Interval(ends.high, np.inf) if full else Interval(-np.inf, ends.low)
        method = "nested" if self.run.options.method == "nested" else "series"
        return Filling(
            matrices, method, int(method == "nested"), self.bounds, 0.0, mu, wanted.smearing,
            wanted.width or 0.0, gap, True, 0.0 if wanted.width else None,
        )  # fmt: skip

    def _window(self, wanted: Occupancy) -> Interval:
        """An interval that holds the HOMO and the LUMO, from the survey."""
        quadrature = self.survey.quadrature
        if wanted.states is None:
            assert wanted.mu is not None
            window = quadrature.around(wanted.mu)
        else:
            window = quadrature.around_count(wanted.states)
        return window.cut_to(self.bounds)

    def _spread(self, wanted: Occupancy) -> float:
        """The range of the quarter of the states nearest the Fermi level, which core levels and
        high virtual ones do not stretch."""
        quadrature = self.survey.quadrature
        states = (
            quadrature.weight(Interval(-np.inf, wanted.mu))
            if wanted.mu is not None
            else wanted.states
        )
        assert states is not None
        low, high = (
            quadrature.quantile(s) for s in (0.75 * states, 0.75 * states + self.total / 4)
        )
        spread, close = min(high, self.bounds.high) - low, 1e-4 * self.bounds.width
        if spread > close:
            return spread
        # They are one degenerate level, and what matters is how far the next one is.
        distances = np.abs(quadrature.nodes[quadrature.weights > 0.01] - low)
        return float(distances[distances > close].min(initial=self.bounds.width))

    def _narrowest_gap(self, wanted: Occupancy) -> float:
        """The narrowest gap that is filled as a step."""
        if wanted.width:
            return wanted.width / step_width(wanted.smearing, 1, self.error / 10)
        return DEGENERATE * self.bounds.width

    def _is_no_gap(self, wanted: Occupancy, window: Interval) -> bool:
        """A small system is resolved down to degeneracy. A large one is a metal if its gap is a few
        spacings of its levels, with many states close by on both sides."""
        if window.width < self._narrowest_gap(wanted):
            return True
        spread = self._spread(wanted)
        if self.survey.small or window.width > spread * min(12 / self.total, 0.01):
            return False
        spectrum, reach = self.survey.spectrum(_METAL_STEPS), spread / 20
        counts = [
            spectrum.count(ERF, window.centre + k * reach, reach / 2) for k in (-2, -0.5, 0.5, 2)
        ]
        # A tenth of what an even spread of the states would put there.
        return min(counts[1] - counts[0], counts[3] - counts[2]) > 0.002 * self.total

    def _nested_is_worth_trying(self, wanted: Occupancy) -> bool:
        window = self._window(wanted)
        if wanted.width and window.width < self._narrowest_gap(wanted):
            return False
        if self.run.options.method == "nested" or wanted.width or self.run.algebra.name == "dense":
            return True
        algebra, n = self.run.algebra, self.survey.n
        own_fill = algebra.size_in_bytes(self.hamiltonians[0]) / (
            n * n * algebra.dtype.itemsize / 2
        )
        return nested_is_cheaper(self.bounds, window, self.error, own_fill / self.fill)

    def _folded(self, wanted: Occupancy, accuracy: Accuracy) -> tuple[Projectors, Interval]:
        """The projectors and the gap."""
        folding = Folding(
            self.run, self.survey, accuracy, wanted.whole_states, wanted.mu, self.fill
        )
        found = folding.projectors(self.hamiltonians, lambda ends: self._is_no_gap(wanted, ends))
        seen = self.survey.gap_around(found.inside)
        # Both lie outside the gap. An end that Lanczos leaves infinite has no state beyond it.
        nearer = Interval(max(seen.low, found.window.low), min(seen.high, found.window.high))
        ends = (x if math.isfinite(end) else end for x, end in zip(nearer, seen, strict=True))
        return found, Interval(*ends)

    def _nested(self, wanted: Occupancy) -> Filling:
        narrowest = self._narrowest_gap(wanted)
        with self.run.timed("expansion"):
            found, gap = self._folded(wanted, self.accuracy)
        mu = gap.centre if wanted.mu is None else wanted.mu
        if 2 * min(mu - gap.low, gap.high - mu) < (narrowest if wanted.width else 0):
            raise NoGap
        return self._step(wanted, found.matrices, "nested", 2**found.folds, found.error, gap)

    def _step(
        self, wanted: Occupancy, matrices: list[Matrix], method: str, degree: int, error: float,
        gap: Interval,
    ) -> Filling:  # fmt: skip
        inside = gap.cut_to(self.bounds)
        mu = inside.centre if wanted.mu is None else wanted.mu
        clear = 2 * min(mu - gap.low, gap.high - mu, self.bounds.width)
        width = wanted.width or step_width(wanted.smearing, clear, self.error)
        if not wanted.width and gap.width < 0.03 * self._spread(wanted):
            self.run.warn(
                f"There is almost no gap: {self.pencil.energy_text(gap.width)}, as between the levels of a "
                f"metal. This is the zero-temperature result, or that of {wanted.smearing.name} "
                f"smearing of width {self.pencil.energy_text(width)}. For a metal, give --width or --temperature."
            )
        entropy = 0.0 if wanted.width else None
        return Filling(
            matrices,
            method,
            degree,
            self.bounds,
            error,
            mu,
            wanted.smearing,
            width,
            gap,
            True,
            entropy,
        )

    def _cold_series(self, wanted: Occupancy) -> Filling:
        if self.survey.exact:
            return self._narrowed_series(wanted)
        # Moments of a large matrix to the degree that resolves its gap take longer than the series
        # itself. A few folds at a loose threshold find and count it for a small part of that.
        loose = replace(self.accuracy, target=max(self.accuracy.target, _SEARCH_TOLERANCE))
        try:
            with self.run.timed("gap"):
                gap = self._folded(wanted, loose)[1] if wanted.may_have_gap else None
        except NoGap:
            gap = None
        except Redo as redo:
            raise Redo(replace(redo.accuracy, target=self.accuracy.target)) from None
        if gap is None:
            return self._without_gap(wanted, _DEFAULT_WIDTH * self._spread(wanted))
        return self._gapped_series(wanted, gap)

    def _narrowed_series(self, wanted: Occupancy) -> Filling:
        """Narrow the smearing until a wider one gives the same energy, as in the paper."""
        most = 60_000 if self.survey.n <= 400 else 15_000  # A few seconds' work.
        earlier = (self.run.options.earlier("gap") or math.inf) / self.pencil.unit
        width = max(min(self._window(wanted).width, earlier), self.bounds.width / 200) / 5
        while True:
            degree = math.ceil(ERF.degree(self.bounds, width, 1e-13))
            spectrum = self._spectrum(degree)

            def mu_for(width: float, noise: float, spectrum: Spectrum = spectrum) -> float:
                if wanted.states is None:
                    assert wanted.mu is not None
                    return wanted.mu
                return spectrum.chemical_potential(ERF, width, wanted.states, noise)

            mu = mu_for(width, 0.1)
            # Less entropy than one state 1.5 widths away has: the smearing lies inside a gap.
            if wanted.may_have_gap and spectrum.entropy(ERF, mu, width) < 0.03:
                return self._gapped_series(wanted, self.survey.gap_around(mu))
            narrow, wide = (
                spectrum.energy(ERF, mu_for(w, 1e-11), w) for w in (width, _WIDER * width)
            )
            if abs(wide - narrow) < 1e-10 * self.bounds.width:  # A level that is partly filled.
                return self._without_gap(wanted, width / 1.5)
            if 2 * degree > most:
                return self._without_gap(wanted, width)
            width /= 2

    def _gapped_series(self, wanted: Occupancy, gap: Interval) -> Filling:
        inside = gap.cut_to(self.bounds)
        if not self.survey.exact and inside.width < self.accuracy.gap * self.bounds.width / 8:
            raise Redo(replace(self.accuracy, gap=inside.width / self.bounds.width))
        # Lanczos approaches the edges from outside, so they may be a little further in.
        margin = inside.width * 0.02 * self.accuracy.care
        safe = Interval(
            inside.low + min(margin, inside.radius / 2),
            inside.high - min(margin, inside.radius / 2),
        )
        if (degree := step_degree(self.bounds, safe, self.error)) > MAX_DEGREE:
            raise DegreeTooHigh(degree, "Use --method auto, which takes the nested schedule.")
        series = gapped_step(self.bounds, safe, self.error)
        return self._step(
            wanted, self._evaluate(series), "series", series.degree, series.error, gap
        )

    def _without_gap(self, wanted: Occupancy, width: float) -> Filling:
        width /= 4 if wanted.smearing is FERMI else 1  # For about the degree that erf takes.
        if not self.survey.exact and width < self.accuracy.gap * self.bounds.width / 40:
            raise Redo(replace(self.accuracy, gap=4 * width / self.bounds.width))
        self.run.warn(no_gap_warning(self.pencil, wanted.smearing, width))
        return self._smeared(wanted, width)

    def _smeared(self, wanted: Occupancy, width: float) -> Filling:
        """The paper's method: moments, mu from them with no more products, and one series."""
        smearing, exact = wanted.smearing, self.survey.exact
        # One state at the Fermi level takes the whole error of the count.
        count_error = self.error / (self.total if exact else 1)
        estimate = smearing.degree(self.bounds, width, count_error)
        if estimate > MAX_DEGREE:
            raise DegreeTooHigh(estimate, "Give a larger --width or --temperature, or none.")
        degree, like = math.ceil(estimate) + 2, None
        if not exact:  # The estimate is for a mu in the middle, and is generous.
            window = self._window(wanted)
            likely = min(max(self.bounds.centre, window.low - width), window.high + width)
            like = fit(smearing.about(likely, width), self.bounds, self.error, estimate)
            degree = like.degree + 1
        spectrum = self._spectrum(degree, like)
        mu, slope = wanted.mu, None
        if wanted.states is not None:
            room = min(wanted.states, self.total - wanted.states)
            noise = min(self.total * count_error * (1 if exact else 0.1), room / 10)
            mu = spectrum.chemical_potential(smearing, width, wanted.states, noise)
            step = width / 4
            counts = [spectrum.count(smearing, mu + side, width) for side in (step, -step)]
            slope = abs(counts[0] - counts[1]) / (2 * step)
        assert mu is not None
        occupation = smearing.about(mu, width)
        # Far below the spectrum all occupations are tiny, and the tolerance is relative to them.
        size = min(float(np.abs(occupation(self.bounds.nodes(256))).max()), 1.0)
        series = fit(occupation, self.bounds, self.error * size, estimate)
        return Filling(
            self._evaluate(series), "series", series.degree, self.bounds, series.error, mu, smearing,
            width, self._gap_in(spectrum, degree, wanted, mu), False,
            spectrum.entropy(smearing, mu, width), slope,
        )  # fmt: skip

    def _gap_in(
        self, spectrum: Spectrum, degree: int, wanted: Occupancy, mu: float
    ) -> Interval | None:
        """The gap about mu, if the moments resolve it and it has the right count below it."""
        if not wanted.may_have_gap:
            return None
        sharpest = ERF.degree(self.bounds, 1, 1e-3) / degree
        gap = self.survey.gap_around(mu, narrowest=3 * sharpest)
        if not 3 * sharpest <= gap.width < np.inf:
            return None
        count = spectrum.count(ERF, gap.centre, sharpest)
        return gap if wanted.states is None or abs(count - wanted.states) < 0.4 else None

    def _spectrum(self, degree: int, like: Series | None = None) -> Spectrum:
        run, expansions, floor = self.run, self._expansions, self.accuracy.floor

        def compute() -> np.ndarray:
            return sum(each.moments(degree, floor, like=like)[: degree + 1] for each in expansions)  # type: ignore[return-value]

        name = f"Moments to degree {degree}"
        with run.timed("moments"), run.stage(name, degree):
            moments = np.array(run.remember(name, compute))
        if any(escaping_sides(moments, 1e-4 * self.total)):
            raise Redo(replace(self.accuracy, care=2 * self.accuracy.care))
        return Spectrum.from_moments(moments, self.bounds)

    def _evaluate(self, series: Series) -> list[Matrix]:
        def compute() -> list[Matrix]:
            return [each.evaluate(series, self.accuracy.floor) for each in self._expansions]

        with self.run.timed("expansion"):
            return self.run.matrices("Series", compute, series.degree)


def no_gap_warning(pencil: Pencil, smearing: Smearing, width: float) -> str:
    return (
        f"There is no gap at the Fermi level, so the states there are partly filled, by "
        f"{smearing.name} smearing of width {pencil.energy_text(width)}. "
        "Give --width or --temperature to choose another."
    )


def nested_is_cheaper(bounds: Interval, gap: Interval, error: float, relative_fill: float) -> bool:
    """Compare the two schedules, for a Hamiltonian with this fill relative to the result's.

    A step of the series multiplies by H where a fold multiplies by the result. But it cannot use
    symmetry, its polynomials are wider than the result, and its moments come on top: six times in all.
    """
    series = 6 * step_degree(bounds, gap, error) * relative_fill
    return series > expected_folds(max(gap.width / bounds.width, DEGENERATE), error)
