"""The density of states of one k-point by polynomials: a first look, a forecast, and the curves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import forecast
from ..chebyshev.series import MAX_DEGREE, DegreeTooHigh, Interval
from ..engine.interface import DOUBLE, SINGLE
from ..engine.shapes import HALF_BUNDLE
from ..linalg.bounds import steps_for_bounds
from ..linalg.estimate import SpectralEstimate
from ..linalg.lanczos import Lanczos, ritz_range
from ..problem.accuracy import ROUNDING, Accuracy
from ..problem.occupation import span_of
from ..retry import until_accurate
from . import series
from .curves import SLOPE, Grid, Projections
from .probing import Mulliken
from .reduction import Reduced, Reduction

# Enough to see a band of core states as one narrow peak.
_LOOK_STEPS = 30
# A spectrum that is this many times as wide as its extent is left to Lanczos.
_OUTLYING = 30
# float32 is tried for levels that may be this far off, in a matrix of order 1.
_SINGLE_ERROR = 1e-6
# The products of full matrices that Z and Z^T H Z take, by Cholesky's factor and by a series.
_CHOLESKY_PRODUCTS, _ROOT_PRODUCTS = 3, 12
# The seconds of a tridiagonal's eigenvectors, for each element.
_TRIDIAGONAL_SECONDS = 7e-8


@dataclass(frozen=True)
class Look:
    """In the user's energies."""

    ends: Interval
    #: The width of the middle half of the states.
    quartiles: float
    #: The spectrum's width without its wide empty stretches, which cost Lanczos few steps.
    extent: float
    #: The fraction of A's blocks.
    fill: float
    #: The width to take, and about the part of all states that the highest peak then has.
    width: float
    height: float


@dataclass(frozen=True)
class Screened:
    reduced: list[Reduced]
    #: What the errors of A may add to a curve, relative to its peak; and that over its share.
    error: float
    excess: float


class Expansion:
    def __init__(self, reduction: Reduction, grid: Grid, projections: Projections) -> None:
        self.reduction, self._projections = reduction, projections
        self.pencil, self.space = reduction.pencil, reduction.pencil.space
        self.run = self.space.run
        with self.run.timed("forecast", "Looking at the spectrum"):
            ends, *others = self.space.stages.remember("First look", lambda: self._look(grid))
        self.look = Look(Interval(*ends), *others)

    def _look(self, grid: Grid) -> tuple[Any, ...]:
        pencil, preview = (
            self.pencil,
            SpectralEstimate(self.space, self.reduction.preview(), _LOOK_STEPS),
        )
        quadrature, unit = preview.quadrature, pencil.energy_unit
        low, high = (quadrature.quantile(part * quadrature.weights.sum()) for part in (0.25, 0.75))
        nodes = np.sort(quadrature.nodes)
        extent = np.minimum(np.diff(nodes), high - low or math.inf).sum()
        fill = preview.fill(lambda e: e, 1e-4 * self.run.tolerance)
        ends = pencil.to_user(nodes[[0, -1]])
        width = grid.width_for(span_of(*ends), unit * (high - low))
        height = (
            quadrature.highest_peak(math.sqrt(math.pi) * width / unit) / quadrature.weights.sum()
        )
        return ends, unit * (high - low), unit * extent, fill, width, height

    @property
    def _probes(self) -> float:
        look, n = self.look, self.space.n
        typical = n * min(look.width / (look.quartiles or look.width), 1)
        return min(series.expected_probes(n * look.height, typical, self.run.tolerance), n)

    def predict(self, width: float) -> tuple[forecast.Prediction, bool]:
        """Also whether exact moments by strides are cheaper than probes."""
        space, look, tolerance = self.space, self.look, self.run.tolerance
        costs, n, spins = forecast.Costs.of(space), space.size, len(self.pencil.hamiltonians)
        fill, projects = look.fill if costs.screens else 1.0, bool(self._projections.labels)
        product = costs.product_seconds(fill, DOUBLE)
        entries: float = self.run.comm.sum(self.pencil.hamiltonians[0].entries)
        setup, solves, memory = 0.0, 0.0, (3 + spins) * costs.matrix_bytes(fill, DOUBLE)
        if cost := self.reduction.cost:
            setup, solves, memory = (
                cost.factor_seconds,
                cost.solve_seconds / costs.ranks,
                cost.bytes / 2,
            )
        elif self.pencil.overlap:
            setup = product * (_CHOLESKY_PRODUCTS if self.reduction.cholesky else _ROOT_PRODUCTS)
            entries = max(fill * n * n, entries) * (1 + projects)
        a_step = costs.block_seconds(entries, 1, series.BATCH) / series.BATCH
        a_step += solves * (1 + projects / 2)

        steps = min(series.expected_steps(look.extent, width, tolerance), 3 * space.n)
        steps *= 1 + projects
        probes = self._probes
        seconds = probes * steps * (a_step + _TRIDIAGONAL_SECONDS * steps)
        degree = steps * (2 - projects)
        exact = series.series_degree(look.ends, width, tolerance)
        by_strides = (2 + 4 * projects) * 3 * math.sqrt(exact) * product / space.copies
        # Exact traces are worth some time.
        strides = not costs.screens and exact < MAX_DEGREE and by_strides < 2 * seconds + 0.1
        if strides := strides and look.ends.width <= _OUTLYING * look.extent:
            seconds, degree = by_strides, exact
        seconds = setup + spins * seconds + costs.handling_seconds(self.reduction.entries, 0)
        return forecast.chebyshev_prediction(costs, "series", degree, seconds, memory), strides

    def screened(self, width: float, tolerance: float) -> Screened:
        """A for each spin, tightened until it cannot move the curves by more than its share."""
        pencil, reduction = self.pencil, self.reduction
        exact = self.space.exact or self.predict(width)[1]
        ends, width = pencil.from_user(np.array(self.look.ends)), width / pencil.energy_unit
        # A multiple of S in H cancels, and S^-1 amplifies what rounding leaves of it.
        size = 8 * np.abs(self.look.ends).max() + abs(pencil.shift) * reduction.basis.condition**0.5
        rounding = np.finfo(float).eps * size / pencil.energy_unit

        def attempt(accuracy: Accuracy) -> Screened:
            allowed = series.SCREENING * accuracy.target * min(width, 0.1) / SLOPE
            single = accuracy.target == tolerance and allowed > _SINGLE_ERROR
            dtype = SINGLE if single and not exact else DOUBLE
            reduced = reduction.reduced(allowed, dtype)
            with self.run.timed("check", "Measuring the error"):
                blur = max(reduction.blur(spin, each, ends) for spin, each in enumerate(reduced))
            error = max(SLOPE * (blur + rounding) / width, ROUNDING)
            return Screened(reduced, error, error / (series.SCREENING * tolerance))

        return until_accurate(self.space.stages, Accuracy(tolerance), attempt)

    def ends(self, screened: Screened) -> Interval:
        """The lowest level and the highest, from inside, in the user's energies."""

        if self.reduction.cost:  # The look was at A itself.
            return self.look.ends

        def find() -> Interval:
            recurrences = [Lanczos(each.a, count=HALF_BUNDLE) for each in screened.reduced]
            return ritz_range(recurrences, steps_for_bounds(self.space.size))

        with self.run.timed("bounds", "Bounding the spectrum"):
            return Interval(*map(self.pencil.to_user, self.space.stages.remember("Ends", find)))

    def parts(
        self, screened: Screened, ends: Interval, energies: np.ndarray, task: series.Wanted
    ) -> list[series.Part]:
        """For each spin."""
        pencil, layout, parts = self.pencil, self.pencil.layout, []
        prediction, strides = self.predict(task.width)
        if not strides and prediction.degree > 2 * series.MOST_STEPS:
            raise DegreeTooHigh(prediction.degree, "Give a larger --width, or use --method lapack.")
        groups = self._projections.groups[:, layout.order[layout.own] // layout.unit]
        first = series.BATCH // 2 if self._probes < series.BATCH else series.BATCH
        wanted = task._replace(width=task.width / pencil.energy_unit)
        for spin, reduced in enumerate(screened.reduced):
            mulliken = (
                Mulliken(reduced.z, pencil.times_overlap, groups) if groups.shape[0] else None
            )
            own = series.Task(
                self.space,
                reduced,
                mulliken,
                pencil.from_user(energies),
                screened.error,
                first,
                *wanted,
            )
            with (
                self.run.timed("moments"),
                self.space.stages.part(f"Spin {spin + 1}: " if len(screened.reduced) > 1 else ""),
            ):
                if strides:
                    parts.append(series.by_strides(own, Interval(*map(pencil.from_user, ends))))
                else:
                    parts.append(series.by_probes(own))
        return parts
