"""A function of one matrix: find the bounds, expand, and check."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chebyshev.series import EPSILON, DegreeTooHigh, Function, Interval, Series, fit, power_degree
from ..engine.algebra import Matrix, Rows
from ..engine.shapes import BUNDLE, HALF_BUNDLE
from ..errors import InputError
from ..results import MatrixResult
from . import forecast, lapack, verify
from .accuracy import ROUNDING, Accuracy, missed_tolerance, until_accurate
from .bounds import (
    NotPositive,
    checked_bounds,
    gap_around,
    padded,
    positive_bounds,
    steps_for_bounds,
)
from .check import measure
from .expansion import expand
from .forecast import Sketch
from .inverse_root import BENIGN_CONDITION, LONGEST_SERIES, InverseRoot, plan
from .kernel import ratio
from .pattern import Patterns
from .run import Run
from .scalar_function import ScalarFunction
from .space import Space, channels_of
from .vectors import Lanczos, apply_series

# The series' own error, in floors, and the reference's, in tolerances.
_POLYNOMIAL_ERROR, _REFERENCE_ERROR = 2.0, 0.02


@dataclass
class Attempt:
    rows: Rows
    degree: int
    polynomial_error: float
    estimate: float
    excess: float


def apply_function(
    run: Run, matrix: Any, function: ScalarFunction, scale: float, pattern: Any, buffer: Any
) -> MatrixResult:
    """function(scale * matrix), for each spin channel."""
    space = Space(run)
    inputs = [space.accept(channel, "The matrix") for channel in channels_of(matrix)]
    patterns = Patterns(space, pattern, buffer)
    if function.domain == "unknown" and run.options.checkpoint is not None:
        raise InputError("A checkpoint cannot tell one Python function from another. Leave it out.")
    space.start([function.name, scale, patterns.fixed], masked=patterns.masked)
    solvers = []
    for spin, share in enumerate(inputs, 1):
        run.part = f"Spin {spin}: " if len(inputs) > 1 else ""
        solvers.append(FunctionSolver(space, space.rows(share), function, scale, patterns))
        solvers[-1].solve()
    run.report["bounds"] = [
        pick(s.unit * s.bounds[k] for s in solvers) for k, pick in enumerate((min, max))
    ]
    if scale:
        run.report["bounds"] = sorted(end / scale for end in run.report["bounds"])
    if run.options.dry_run:
        return MatrixResult(run.finish())
    worst = max((solver.attempt for solver in solvers), key=lambda attempt: attempt.excess)
    run.report.update(npl=solvers[-1].attempt.degree, converged=worst.excess <= 1)
    run.errors["polynomial"] = max(solver.attempt.polynomial_error for solver in solvers)
    run.errors["estimate"] = max(solver.attempt.estimate for solver in solvers)
    if patterns.fixed:
        patterns.warn_of(run.errors["estimate"])
    if run.options.verify:
        _verify(run, solvers)
    with run.timed("assembly"):
        shares = [patterns.impose(space.share(solver.attempt.rows)) for solver in solvers]
    run.report["nnz"] = run.comm.sum(shares[0].nnz)
    result = MatrixResult(run.finish(), space.deliver(shares))
    if worst.excess > 1:
        cause = "Rounding sets the limit, the more so the steeper the function is on the spectrum."
        raise missed_tolerance(run, f"the error is {worst.estimate:.1e}", cause, result)
    return result


def _verify(run: Run, solvers: list["FunctionSolver"]) -> None:
    ours = [solver.attempt.rows for solver in solvers]
    run.errors.update(round_trip=None, round_trip_mean=None)
    with run.timed("verify", "Verifying"):
        if verify.can_diagonalise(run):
            verify.compare(run, "lapack", ours, [solver.exact()[0] for solver in solvers])
        trips = [rows for solver in solvers if (rows := solver.round_trip())]
        if len(trips) == len(solvers):
            for solver in solvers:
                solver.rows.rescale(solver.unit)
            verify.compare(run, "round_trip", trips, [solver.rows for solver in solvers], ours)


class FunctionSolver:
    """It works on `rows` = scale * matrix / `unit`, and on a function divided by its `size`."""

    attempt: Attempt

    def __init__(
        self, space: Space, rows: Rows, function: ScalarFunction, scale: float, patterns: Patterns
    ) -> None:
        self.space, self.run, self.algebra = space, space.run, space.run.algebra
        self.rows, self.function, self.patterns, self.scale = rows, function, patterns, scale
        largest = abs(scale) * rows.largest()
        self.unit = 2.0 ** math.floor(math.log2(largest)) if largest else 1.0
        rows.rescale(scale / self.unit)
        #: A stretch around 0 without eigenvalues, for a function that is not smooth there.
        self.hole: Interval | None = None
        self._care = 0

    def solve(self) -> None:
        run = self.run
        self._find_bounds(1)
        if run.options.method == "lapack":
            lapack.announce(run)
        else:
            accuracy = self._forecast()
        if run.options.dry_run:
            return
        if run.options.method == "lapack":
            rows, estimate = self.exact()
            self.attempt = Attempt(rows, 0, 0.0, estimate, estimate / run.tolerance)
        else:
            self.attempt, self.accuracy = until_accurate(run, accuracy, self._attempt)
            self.attempt.rows.rescale(self.size)
        if self.patterns.fixed:
            largest = self.attempt.rows.largest()
            self.attempt.rows, outside = self.patterns.split(self.attempt.rows)
            self.attempt.estimate += ratio(outside.largest(), largest)

    def _find_bounds(self, care: int) -> None:
        if care > self._care:
            with self.run.timed("bounds", "Bounding the spectrum"):
                found = self.run.remember(f"Bounds, {care}", lambda: self._bound(care))
            self.inner, self.bounds, *hole = (Interval(*each) for each in found)
            self.hole, self._care = hole[0] if hole else None, care

    def _bound(self, care: int) -> list[Interval]:
        """The Ritz range, the bounds, and the hole if there is one."""
        run, function, n = self.run, self.function, self.algebra.layout.n
        lanczos, domain = Lanczos(self.rows, count=HALF_BUNDLE), function.domain
        inner = lanczos.extend(steps_for_bounds(n, care)).extremes()
        outer, hole = padded(inner), []
        if domain == "unknown" and not function.is_finite_on(outer, self.unit) and inner.low > 0:
            domain = "positive"
        if domain == "positive" or (domain == "nonzero" and inner.low > 0):
            try:
                inner, outer = positive_bounds(lanczos, n, care)
            except NotPositive as found:
                if domain == "positive":
                    raise self._not_positive(found) from None
                inner, outer = Interval(found.lowest, found.highest), padded(Interval(*found.args))
        if domain == "nonzero" and outer.low <= 0:
            outer = Interval(outer.low, max(outer.high, -outer.low / 50))
            gap = gap_around([lanczos], 0.0, outer, 1e-5, care * min(25 * n + 50, 20_000))
            nearest = min(-gap.low, gap.high)
            if nearest < 1e-12 * outer.width or not inner.width + abs(inner.low):
                raise InputError(
                    f"The matrix is singular to rounding, so {function.name} of it is not defined. "
                    "Shift the matrix, or remove its null space."
                )
            hole = [Interval(*(0.9**care * end for end in gap.cut_to(outer)))]
            outer = Interval(min(outer.low, -1.1 * nearest), max(outer.high, 1.1 * nearest))
        guess = run.options.bounds or run.options.earlier("bounds")
        guess = guess and Interval(*sorted(self.scale * end / self.unit for end in guess))
        return [inner, checked_bounds(run, [self.rows], inner, outer, guess), *hole]

    def _not_positive(self, found: NotPositive) -> InputError:
        what = "The matrix" if self.scale == 1 else "The matrix times --scale"
        fault = (
            "not positive definite"
            if found.lowest < -1e-10 * abs(found.highest)
            else "singular to rounding"
        )
        return InputError(
            f"{what} is {fault}: its lowest eigenvalue is {found.lowest * self.unit:.6g}. "
            f"{self.function.name.capitalize()} needs every eigenvalue above 0. "
            "Check that it is the right matrix, or shift it."
        )

    def _forecast(self) -> Accuracy:
        run, function = self.run, self.function
        accuracy, values = Accuracy(run.tolerance), function.scaled(self.unit, 1)

        def look() -> list[float]:
            sketch = Sketch([self.rows])

            def safe(x: np.ndarray) -> np.ndarray:
                x = np.clip(x, *self.inner)
                return values(
                    np.where(x < 0, np.minimum(x, self.hole.low), np.maximum(x, self.hole.high))
                    if self.hole
                    else x
                )

            # The mean magnitude of the eigenvalues is about the least that the largest element is.
            size = (
                sketch.quadrature.spectrum.trace(lambda x: np.abs(safe(x))) / self.algebra.layout.n
            )
            size = max(size, np.abs(safe(np.array(self.inner))).max() / self.algebra.layout.n)
            return [size or 1.0, sketch.fill(safe, accuracy.floor)]

        with run.timed("forecast"):
            self.size, self.fill = run.remember("Forecast", look)
        self.nested = self._choose_nested(accuracy)
        if self.nested:
            steps = plan(self.bounds, accuracy.floor, "nested")
            degree = math.prod(2 * step.series.degree + 1 for step in steps)
            products, stored = 15.0 * len(steps), 3.0 + len(steps)
            self.algebra.dtype = np.dtype(float)
        else:
            series = self._series(accuracy.floor)
            self._choose_precision(accuracy, series)
            degree = series.degree
            products, stored = forecast.series_cost(run, degree / 4, self.fill)
        fill = self.patterns.fill if self.patterns.masked else self.fill
        forecast.announce(
            run, "nested" if self.nested else "series", degree, fill, products, stored - 1, 1
        )
        return accuracy

    def _choose_nested(self, accuracy: Accuracy) -> bool:
        method, exponent = self.run.options.method, self.function.exponent
        applies = (
            exponent is not None and self.function.domain != "anywhere" and self.bounds.low > 0
        )
        if method == "nested" and not applies:
            raise InputError(
                "--method nested is for roots and negative powers of a positive definite matrix. "
                "Use --method auto or series."
            )
        if method != "auto" or not applies or self.patterns.masked:
            return method == "nested"
        return (
            power_degree(self.bounds, accuracy.floor) > 2 * LONGEST_SERIES and (exponent or 0) < 1
        )

    def _series(self, floor: float) -> Series:
        return self.function.series(
            self.unit, self.size, self.bounds, self.hole, _POLYNOMIAL_ERROR * floor
        )

    def _amplification(self, series: Series) -> float:
        """About how many times its rounding the matrix's rounding changes the result."""
        energies, values = series.sampled()
        slopes = np.abs(np.diff(values[::4]) / np.diff(energies[::4]))
        return float(np.abs(values).max() + slopes.max() * max(map(abs, self.bounds)))

    def _choose_precision(self, accuracy: Accuracy, series: Series) -> None:
        single = accuracy.dtype(self._amplification(series) / 8)
        self.algebra.dtype = np.dtype(float) if self.space.exact else single

    def _attempt(self, accuracy: Accuracy) -> Attempt:
        run, algebra = self.run, self.algebra
        self._find_bounds(accuracy.care)
        with run.timed("expansion"):
            if self.nested:
                matrix, error = self._nested(accuracy.floor)
            else:
                series = self._series(accuracy.floor)
                self._choose_precision(accuracy, series)
                floor = accuracy.floor / max(self._amplification(series) / 16, 1)
                matrix, error = (
                    self._evaluate(
                        "Series", algebra.load(self.rows, floor / 8), series, accuracy.floor
                    ),
                    series.error,
                )
        run.report["precision"] = algebra.dtype.name
        with run.timed("assembly"):
            size = run.comm.max(float(np.abs(algebra.diagonal(matrix)).max(initial=0)))
            floor = accuracy.output_floor * min(size, 1) / (20 if self.space.exact else 1)
            rows = algebra.unload(matrix, 0 if self.patterns.fixed else floor)
            del matrix
        with run.timed("check", "Measuring the error"):
            estimate = self._measure(rows)
        degree = math.prod(stage["degree"] for stage in run.report["stages"])
        return Attempt(
            rows,
            degree,
            error * self.size,
            estimate,
            0 if self.patterns.masked else estimate / run.tolerance,
        )

    def _evaluate(self, name: str, matrix: Matrix, series: Series, floor: float) -> Matrix:
        expansion = expand(self.algebra, matrix, series.interval, self.patterns.mask(), self.fill)
        return self.run.matrices(name, lambda: [expansion.evaluate(series, floor)], series.degree)[
            0
        ]

    def _nested(self, floor: float) -> tuple[Matrix, float]:
        """M^a from Z = M^-1/2: a power of Z or of M Z, whose condition number is the root of M's."""
        run, algebra, a = self.run, self.algebra, self.function.exponent
        assert a is not None
        factor = self.function.scaled(self.unit, self.size)(np.ones(1))[0]
        floor /= max(abs(2 * a), 1) * (20 if self.space.exact else 2)
        steps = plan(self.bounds, floor, "nested")
        loaded = algebra.load(self.rows, steps[0].floor(floor) / 8)
        root = InverseRoot(run, loaded, steps, floor, None, run.report["stages"])
        floor *= min(1.0, BENIGN_CONDITION / steps[0].condition ** 0.5)

        def compute() -> list[Matrix]:
            if a == -1:
                return [root.inverse(floor)]
            z = root.multiplied_out(floor)
            return [z if a < 0 else algebra.product(loaded, z, floor)]

        (base,) = run.matrices("Product of the factors", compute)
        if a in (-1, -0.5, 0.5):
            return algebra.combine([(factor, base)], 0), steps[-1].series.error
        interval = Interval(*sorted(end ** math.copysign(0.5, a) for end in self.bounds))
        series = fit(lambda x: factor * x ** abs(2 * a), interval, floor)
        return self._evaluate(
            "Power of the root", base, series, floor / max(self._amplification(series), 1) ** 0.5
        ), series.error

    def _measure(self, rows: Rows) -> float:
        """Against the series itself, on vectors: unscreened, more accurate, and on wider bounds."""
        largest, bounds = rows.largest(), self.bounds
        if bounds.low > 0 and self.function.domain != "anywhere":
            bounds = Interval(0.9 * bounds.low, bounds.high)
        hole = self.hole and Interval(0.8 * self.hole.low, 0.8 * self.hole.high)
        if not self.function.is_finite_on(bounds, self.unit) and not hole:
            bounds = self.bounds
        allowed = _REFERENCE_ERROR * self.run.tolerance * (largest or 1)
        exact = self.function.series(self.unit, self.size, bounds, hole, allowed)

        def error(vectors: np.ndarray) -> np.ndarray:
            return rows @ vectors - apply_series(self.rows, exact, vectors)

        measured = measure(self.algebra.layout, error, BUNDLE).largest
        if not largest:
            return ratio(measured, 0)
        # A series that has not converged shows in its own error, and hardly in the difference.
        unseen = exact.error + largest * (
            ROUNDING + EPSILON * self._amplification(exact) / np.abs(exact.sampled()[1]).max() / 2
        )
        return ratio(measured + unseen, largest)

    def exact(self) -> tuple[Rows, float]:
        """The result by LAPACK, and its error."""
        basis = lapack.Eigenbasis(self.run, self.rows)
        values = self.function.scaled(self.unit, 1)(basis.energies)
        rows = basis.matrix(values)
        return rows, max(
            basis.error(values) * ratio(np.abs(values).max(), rows.largest()), ROUNDING
        )

    def round_trip(self) -> Rows | None:
        """f^-1 of the result, by a series and within the same patterns; None if f has no inverse."""
        function, algebra = self.function, self.algebra
        one_to_one = self.bounds.low > 0 or function.exponent in (None, 1)
        if function.inverse is None or self.hole or not one_to_one:
            return None
        image = Interval(*sorted(function.scaled(self.unit, 1)(np.array(self.bounds))))
        size, undo = max(map(abs, image)), function.inverse
        inverse: Function = lambda y: undo(size * y) / self.unit  # noqa: E731
        image, floor = (
            Interval(image.low / size, image.high / size),
            Accuracy(self.run.tolerance).floor / 10,
        )
        try:
            series = fit(
                inverse, image, floor, power_degree(image, floor) / 4 if image.low > 0 else 0
            )
        except DegreeTooHigh:
            self.run.warn("The round trip was left out, since the inverse function is too steep.")
            return None
        algebra.dtype = np.dtype(float)
        loaded = algebra.load(_scaled(self.attempt.rows, 1 / size), 0)
        back = algebra.unload(
            expand(algebra, loaded, image, self.patterns.mask(), self.fill).evaluate(series, floor),
            0,
        )
        back.rescale(self.unit)
        return back


def _scaled(rows: Rows, factor: float) -> Rows:
    copy = rows.plus(0, rows)
    copy.rescale(factor)
    return copy
