"""The density of states: each level broadened to exp(-((e - E) / W)^2) / (W sqrt(pi))."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..chebyshev.series import MAX_DEGREE, DegreeTooHigh, Interval, Series, fit
from ..chebyshev.smearing import ERF
from ..errors import InputError
from ..results import DensityOfStatesResult
from . import lapack, verify
from .accuracy import missed_tolerance
from .eigen.moments import Broadening, exact_moments, gaussian
from .eigen.orthonormal import LEAST_FLOOR, Orthonormal
from .eigen.prediction import Prediction
from .eigen.probing import BATCH, Prober, StridingProber
from .options import ordered_pair, positive
from .pencil import Pencil
from .request import electrons_per_state
from .run import Run
from .space import Space

#: What the eye can tell apart in a plot.
DEFAULT_TOLERANCE = 1e-2
# The parts of the tolerance that go to the series, to screening and to the probes' noise.
_POLYNOMIAL, _SCREENING, _NOISE = 0.05, 0.3, 0.65
# Small problems get their series this much more accurately, for half as many terms again.
_EXACT_BONUS = 1e-3
# Independent sets of probes, whose scatter measures the noise, and the standard errors quoted.
_SETS, _SIGMAS = 8, 3.0
_FEWEST_COLOURS = 16
# The floor, in parts of the tolerance times the width.
_FLOOR = 0.1
# The default range goes this many widths beyond the spectrum, with this many points to a width.
_MARGIN, _POINTS_A_WIDTH = 4, 4
MOST_POINTS = 1_000_000
_MOST_ATTEMPTS = 5


@dataclass
class Curves:
    """[spin, energy, curve] has the sums of exp(-x^2): first the total, then each projection."""

    values: np.ndarray
    #: Its errors, relative to the highest peak.
    polynomial: float = 0.0
    screening: float = 0.0
    noise: float = 0.0

    @property
    def peak(self) -> float:
        """A range without any level is held to the height that one level would have."""
        return max(float(self.values[..., 0].max()), 1.0)

    @property
    def error(self) -> float:
        return self.polynomial + self.screening + self.noise


class DensityOfStates:
    def __init__(
        self, run: Run, hamiltonian: Any, overlap: Any, width: float | None, points: int | None,
        interval: Any, projections: Mapping[str, Any] | None, spin_degeneracy: int | None,
    ) -> None:  # fmt: skip
        self.run, self._points = run, points
        self._width = None if width is None else positive(width, "--width")
        self._interval = None if interval is None else ordered_pair(interval, "--interval")
        whole = isinstance(points, numbers.Integral)
        if points is not None and not (whole and 2 <= points <= MOST_POINTS):
            raise InputError(f"--points is {points}. Give a whole number from 2 to {MOST_POINTS}.")
        if run.options.method == "nested":
            raise InputError("A density of states has no nested schedule. Leave out --method.")
        self.pencil = Pencil(Space(run), hamiltonian, overlap)
        self._n = self.pencil.space.n
        self._per_state = electrons_per_state(spin_degeneracy, self.pencil.spins)
        self._labels, self._groups = _checked_projections(projections, self._n)

    def solve(self) -> DensityOfStatesResult:
        run, pencil, groups = self.run, self.pencil, self._groups
        members = hash((*groups.indptr.tolist(), *groups.indices.tolist()))
        pencil.start([self._width, self._points, self._interval, members])
        prediction = Prediction(pencil)
        self._set_grid(prediction)
        if run.options.method == "lapack":
            lapack.announce(run)
        else:
            self._announce(prediction)
        if run.options.dry_run:
            return DensityOfStatesResult(run.finish())
        curves = self._diagonalise() if run.options.method == "lapack" else self._expand()
        run.errors.update(estimate=curves.error, polynomial=curves.polynomial)
        run.report["converged"] = curves.error <= run.tolerance
        run.report["nnz"] = run.comm.sum(pencil.hamiltonians[0].entries) // pencil.space.unit**2
        if run.options.verify:
            self._verify(curves)
        values = curves.values * self._per_state / (self.width * pencil.unit * math.sqrt(math.pi))
        total, *parts = np.moveaxis(values[0] if pencil.spins == 1 else values, -1, 0).copy()
        projected = dict(zip(self._labels, parts, strict=True))
        result = DensityOfStatesResult(run.finish(), self._energies, total, projected)
        if not run.report["converged"]:
            cause = "Rounding sets the limit, the more so the narrower the width."
            raise missed_tolerance(run, f"the error is {curves.error:.1e}", cause, result)
        return result

    def _set_grid(self, prediction: Prediction) -> None:
        """The default width follows the middle half of the states, which core levels leave alone."""
        pencil, spectrum = self.pencil, prediction.bounds.width * self.pencil.unit
        width = min(max(prediction.quartiles.width * pencil.unit, spectrum / 20), spectrum) / 100
        if self._interval:
            width = min(width, max(Interval(*self._interval).width / 20, spectrum / 2000))
        width = self._width or _round_down(width)
        self.width = width / pencil.unit
        self.run.report.update(width=width, spin_degeneracy=self._per_state)

    def _lay_grid(self, ends: Interval) -> None:
        """Ends on whole widths give the same energies on any number of ranks."""
        width = self.run.report["width"]
        low, high = (self.pencil.to_user(end) / width for end in ends)
        whole = width * (math.floor(low) - _MARGIN), width * (math.ceil(high) + _MARGIN)
        span = Interval(*(self._interval or whole))
        points = min(round(_POINTS_A_WIDTH * span.width / width), MOST_POINTS - 1) + 1
        self._energies = np.linspace(*span, self._points or max(points, 101))
        self._grid = self.pencil.from_user(self._energies)

    def _series(self, bounds: Interval, error: float) -> Series:
        """The peak at mid-spectrum, which takes a higher degree than any other."""
        if (degree := ERF.degree(bounds, self.width, error)) > MAX_DEGREE:
            raise DegreeTooHigh(degree, "Give a larger --width, or use --method lapack.")
        return fit(lambda e: gaussian((e - bounds.centre) / self.width), bounds, error / 2, degree)

    def _first_error(self, bounds: Interval) -> float:
        """The series' error for each state, if the peak is as high as the mean."""
        peak = max(self._n * min(self.width / bounds.width, 0.5) * math.sqrt(math.pi), 1)
        bonus = _EXACT_BONUS if self.pencil.space.exact else 1
        return _POLYNOMIAL * self.run.tolerance * bonus * peak / self._n

    def _colours(self, wanted: float) -> int:
        """A colour for each function, which is exact, once sets of random probes cost as much."""
        colours = _FEWEST_COLOURS * math.ceil(wanted / _FEWEST_COLOURS)
        # Matrix products do exact moments four times faster, but give no Mulliken projections.
        exact = self._n if self._labels else self._n / 4
        return self._n if self.run.algebra.name == "dense" or _SETS * colours >= exact else colours

    def _first_colours(self) -> int:
        return self._colours(_FEWEST_COLOURS * max(DEFAULT_TOLERANCE / self.run.tolerance / 3, 1))

    def _announce(self, prediction: Prediction) -> None:
        degree = self._series(prediction.bounds, self._first_error(prediction.bounds)).degree
        colours = self._first_colours()
        if colours == self._n and not self._labels:
            prediction.moments(degree)
        else:
            probes = min(_SETS * colours, self._n) * (3 if self._labels else 1)
            steps = math.sqrt(degree)
            if self.run.algebra.name == "dense":
                prediction.vectors(degree, 2 * probes * steps, 2 * steps * BATCH)
            else:
                prediction.vectors(degree, probes * degree / 2, 8 * BATCH)

    def _expand(self) -> Curves:
        """Tighten whichever of the series, the screening and the probes is beyond its part."""
        run, basis, tolerance = self.run, Orthonormal(self.pencil), self.run.tolerance
        floor, colours = _FLOOR * tolerance * min(self.width, 0.1), self._first_colours()
        basis.sharpen(floor)
        surveys = [basis.survey(spin) for spin in range(self.pencil.spins)]
        bounds = Interval(min(s.bounds.low for s in surveys), max(s.bounds.high for s in surveys))
        self._lay_grid(
            Interval(min(s.inner.low for s in surveys), max(s.inner.high for s in surveys))
        )
        run.report["bounds"] = self.pencil.to_user(np.array(bounds))
        del surveys
        error = self._first_error(bounds)
        while True:
            run.report["attempts"] += 1
            curves = self._attempt(basis, bounds, self._series(bounds, error), colours)
            stuck = basis.floor <= LEAST_FLOOR and curves.screening > tolerance
            if curves.error <= tolerance or stuck or run.report["attempts"] == _MOST_ATTEMPTS:
                return curves
            run.note(f"The measured error is {curves.error:.1e}. Tightening.")
            if (excess := curves.polynomial / _POLYNOMIAL / tolerance) > 1:
                error /= 2 * excess
            if (excess := curves.screening / _SCREENING / tolerance) > 1:
                basis.sharpen(basis.floor / 3 / excess)
            if (excess := curves.noise / _NOISE / tolerance) > 1:
                colours = self._colours(1.3 * colours * excess**2)

    def _attempt(
        self, basis: Orthonormal, bounds: Interval, series: Series, colours: int
    ) -> Curves:
        degree, values, noise, shifted = series.degree + 2, [], 0.0, 0.0
        for spin in range(self.pencil.spins):
            rows = basis.rows(spin)
            if colours == self._n and not self._labels:
                sets = exact_moments(basis, spin, bounds, degree)[None, :, None]
            else:
                settings = bounds, degree, self._own_groups()
                prober = (
                    StridingProber(basis, spin, *settings)
                    if self.run.algebra.name == "dense"
                    else Prober(basis, rows, *settings)
                )
                name = f"Spin {spin + 1}, degree {degree}, floor {basis.floor:g}, {colours} colours"
                with self.run.timed("moments"), self.run.stage("Moments", degree):
                    sets = self._probe(prober, name, colours)
            each = [Broadening(m, bounds, self.width).sum(gaussian, self._grid) for m in sets]
            values.append(np.mean(each, axis=0))
            if len(sets) > 1:
                noise = max(noise, _SIGMAS * np.std(each, axis=0, ddof=1).max() / _SETS**0.5)
            total = Broadening(sets.mean(axis=0)[:, 0], bounds, self.width)
            blur = basis.blur(spin, rows, bounds) + self.pencil.rounding(bounds, 1)
            shifted = max(shifted, total.sum(_slope, self._grid).max() * blur / self.width)
        self.run.report.update(npl=degree, probes=None if colours == self._n else _SETS * colours)
        peak = Curves(np.array(values)).peak
        rounding = math.sqrt(degree) * float(np.finfo(self.run.algebra.dtype).eps)
        polynomial = 2 * self._n * series.error / peak
        return Curves(np.array(values), polynomial, shifted / peak + rounding, noise / peak)

    def _own_groups(self) -> scipy.sparse.csr_array | None:
        layout = self.pencil.layout
        return self._groups[:, layout.order[layout.own] // layout.unit] if self._labels else None

    def _probe(self, prober: Prober, name: str, colours: int) -> np.ndarray:
        """The moments of each set of probes."""
        count, starts = 1 if colours == self._n else _SETS, range(0, colours, BATCH)

        def one_set(number: int) -> np.ndarray:
            def batch(first: int) -> np.ndarray:
                self.run.algebra.progress((number + first / colours) / count)
                return prober.moments(colours, first, number)

            def compute() -> Any:
                return sum(map(batch, starts))

            return np.array(self.run.remember(f"{name}, set {number}", compute))

        return np.array([one_set(number) for number in range(count)])

    def _diagonalise(self) -> Curves:
        pencil, comm, unit = self.pencil, self.run.comm, self.pencil.space.unit
        overlap = pencil.overlap.rows if pencil.overlap else None
        bases = [lapack.Eigenbasis(self.run, h, overlap) for h in pencil.hamiltonians]
        ends = Interval(min(b.energies[0] for b in bases), max(b.energies[-1] for b in bases))
        if self.run.options.method == "lapack":
            self._lay_grid(ends)
            self.run.report["bounds"] = pencil.to_user(np.array(ends))
        values = []
        for basis in bases:
            weights = np.ones((len(basis.energies), 1))
            if self._labels:
                layout, groups = pencil.layout, self._own_groups()
                own = comm.broadcast(basis.vectors)[layout.order[layout.own]]
                parts = comm.sum(groups @ (own * pencil.times_overlap(own)))
                weights = np.hstack((weights, parts.T))
            pieces = np.array_split(self._grid, len(self._grid) // 256 + 1)
            peaks = (gaussian((piece[:, None] - basis.energies) / self.width) for piece in pieces)
            values.append(np.concatenate([each @ weights for each in peaks]) / unit)
        blur = max(b.residual + b.skew * max(map(abs, ends)) for b in bases)
        return Curves(np.array(values), screening=(blur + pencil.rounding(ends, 1)) / self.width)

    def _verify(self, curves: Curves) -> None:
        self.pencil.verify_root()
        if verify.can_diagonalise(self.run):
            exact = self._diagonalise()
            differences = np.abs(curves.values - exact.values) / exact.peak
            self.run.errors.update(lapack=differences.max(), lapack_mean=differences.mean())


def _slope(x: np.ndarray) -> np.ndarray:
    """A smooth stand-in for |d/dx exp(-x^2)|, with the same largest value."""
    return 0.86 * gaussian(x)


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(float(f"{d}e{power}") for d in (0.5, 1, 2, 5) if d * 10.0**power <= value)


def _checked_projections(projections: Any, n: int) -> tuple[list[str], scipy.sparse.csr_array]:
    """The labels, and a row for each with ones at its basis functions."""
    if projections is not None and not isinstance(projections, Mapping):
        raise InputError("projections must map each label to its basis functions, counted from 0.")
    members = [np.empty(0, int)]
    for label, functions in (projections or {}).items():
        found = np.array(list(functions) if np.iterable(functions) else [functions])
        if found.size and (found.dtype.kind not in "iu" or found.min() < 0 or found.max() >= n):
            raise InputError(
                f"The projection {label!r} must list basis functions as integers from 0 to {n - 1}."
            )
        members.append(np.unique(found).astype(int))
    columns, starts = np.concatenate(members), np.cumsum([len(each) for each in members])
    groups = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (len(starts) - 1, n))
    return list(projections or ()), groups
