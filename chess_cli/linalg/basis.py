"""What is known of the overlap S, and kept while it stays the same: its bounds and its factor."""

import math
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from ..chebyshev.series import EPSILON, Interval, fit, power_degree
from ..engine.interface import DOUBLE, SINGLE, Factor, Matrix, Operator, Rows
from ..engine.shapes import HALF_BUNDLE
from ..errors import OverlapError
from ..problem.pencil import Overlap
from ..problem.space import SMALL, Space
from ..runtime.stages import Record
from .bounds import SINGULAR, NotPositive, checked_bounds, positive_bounds
from .inverse_factor import PREVIEW_THRESHOLD, Correction, rough_factor, symmetric_root
from .inverse_root import LONGEST_SERIES, InverseRoot, plan
from .lanczos import Lanczos
from .vectors import Action, Composed, apply_series

# The series' own error, which unlike screening has one sign over whole bands, in thresholds.
_POLYNOMIAL_ERROR = 0.5
#: From this condition number on, S^-1/2 reaches so far that a rough factor goes before it.
ILL_CONDITIONED = 30.0
# Lanczos steps for a spectrum near 1, or for the isolated ends of those of S and S^-1; and the
# part by which the Ritz values are then widened.
_FEW_STEPS, _FEW_STEPS_MARGIN = 16, 0.05
# A copy of S in float32, screened at the first figure, shows eigenvalues down to the second.
_SINGLE_THRESHOLD, _SINGLE_LOWEST = 3e-7, 5e-5
# Up to this degree, solving by a series of S is cheaper than refining with the factor.
_LONGEST_SOLVE = 12
# For a first look, a series of S^-1/2 may be this wrong.
_PREVIEW_ERROR = 0.03


class Basis:
    """Without an overlap it is orthonormal, and its factor the identity."""

    def __init__(self, space: Space, overlap: Overlap | None, earlier: "Basis | None" = None):
        """The rough factor of an `earlier` S in the same engine is kept, and corrected anew."""
        self.overlap, self.bounds = overlap, Interval(1.0, 1.0)
        #: The stages that made the factor.
        self.records: list[Record] = []
        #: The factor, once there is one, and the threshold that it was made with.
        self.latest: Factor | None = None
        self.threshold = math.inf
        self._made_for: tuple[np.dtype, bool] | None = None
        self._rough: Matrix | None = earlier._rough if earlier else None
        self._inherited = self._rough is not None
        if earlier and self._inherited:
            self.records = earlier.records[:1]
        self._lanczos_factor = 1
        self._free = _is_free(space)
        if overlap is None:
            self.latest, self.threshold = InverseRoot(space.engine, [], []), 0.0
        elif space.run.comm.max(int((overlap.rows.diagonal() <= 0).any())):
            _refuse(overlap)
        elif self._free and not space.engine.screens:
            self.latest, self.threshold = self._cholesky(space, overlap), 0.0
        else:
            self.bounds = self._lanczos_bounds(space, overlap)

    @property
    def condition(self) -> float:
        return self.bounds.high / self.bounds.low

    @property
    def is_exact(self) -> bool:
        """Whether the factor has no error but rounding."""
        return self.threshold == 0

    @property
    def cholesky(self) -> Factor | None:
        return self.latest if self.is_exact and self.overlap else None

    @property
    def starts_rough(self) -> bool:
        return self._free and not self.is_exact and self.condition > ILL_CONDITIONED

    def suits(self, space: Space) -> bool:
        """Whether it was made as it would be for this call."""
        return self._free == _is_free(space)

    def describe(self) -> dict[str, Any]:
        degree = math.prod(record["degree"] for record in self.records) if self.latest else None
        degree = 0 if self.is_exact else degree
        return {"overlap": {"npl": degree, "bounds": self.bounds, "stages": self.records}}

    def _cholesky(self, space: Space, overlap: Overlap) -> Factor:
        run, engine = space.run, space.engine
        try:
            with run.timed("overlap"), space.stages.stage("Factor of S", listed_in=self.records):
                z = engine.inverse_factor(overlap.rows)
            assert z is not None
        except np.linalg.LinAlgError:
            _refuse(overlap)
        with run.timed("bounds", "Bounding S"):
            inverse = Composed(engine.layout, _in_single(lambda v: z.times(z.transpose_times(v))))
            highest, inverse_lowest = (_ends(each).high for each in (overlap.rows, inverse))
        self.bounds = Interval(1 / inverse_lowest, highest)
        if not self.condition < 1 / SINGULAR:
            _refuse(overlap, self.bounds.low)
        return z

    def _lanczos_bounds(self, space: Space, overlap: Overlap) -> Interval:
        def of(s: Operator, zero: float) -> Interval:
            lanczos = Lanczos(s, count=HALF_BUNDLE)
            ends = positive_bounds(lanczos, space.size, self._lanczos_factor, zero)
            return checked_bounds([s], *ends)

        def find() -> Interval:
            if space.size > SMALL:
                with suppress(NotPositive):
                    return of(overlap.rows.without_small(_SINGLE_THRESHOLD), _SINGLE_LOWEST)
            try:
                return of(overlap.rows, SINGULAR)
            except NotPositive as found:
                _refuse(overlap, found.lowest)

        with space.run.timed("bounds", "Bounding S"):
            return Interval(*space.stages.remember(f"Bounds of S, {self._lanczos_factor}", find))

    def rough_actions(self, space: Space) -> tuple[Action, Action]:
        """Z and Z^T on vectors, to a few per cent, at little cost."""
        if (z := self.cholesky) is not None:
            return _in_single(z.times), _in_single(z.transpose_times)
        if self.latest is None and self.starts_rough:
            rough = InverseRoot(space.engine, [self._rough_factor(space)], [self.bounds])
            return rough.times, rough.transpose_times
        if self.latest is not None:
            return self.latest.times, self.latest.transpose_times
        assert self.overlap is not None
        with suppress(np.linalg.LinAlgError):
            if z := space.engine.inverse_factor(self.overlap.rows):
                return z.times, z.transpose_times
        bounds = Interval(max(self.bounds.low, self.bounds.high / 200), self.bounds.high)
        series = fit(lambda x: x**-0.5, bounds, _PREVIEW_ERROR * bounds.centre**-0.5)
        rows = self.overlap.rows.without_small(PREVIEW_THRESHOLD * bounds.low)
        return (lambda vectors: apply_series(rows, series, vectors),) * 2

    def factor(
        self,
        space: Space,
        threshold: float,
        dtype: np.dtype,
        mask: Matrix | None = None,
        lanczos_factor: int = 1,
    ) -> Factor:
        """Z for this threshold; the last one again, if it is good enough."""
        if self.latest is not None and self.is_exact:
            return self.latest
        assert self.overlap is not None
        if lanczos_factor > self._lanczos_factor:
            self._lanczos_factor, self.latest = lanczos_factor, None
            self.bounds = self._lanczos_bounds(space, self.overlap)
        paper = mask is not None or space.run.options.follows_paper
        suits = self._made_for == (dtype, paper) and mask is None
        if self.latest is None or not suits or self.threshold > 2 * threshold:
            self.latest = None
            self.records = self.records[:1] if self._rough is not None else []
            with space.run.timed("overlap"):
                if self.starts_rough and not paper:
                    self.latest = self._corrected(space, self.overlap.rows, threshold, dtype)
                else:
                    longest = np.inf if paper else LONGEST_SERIES
                    steps = plan(self.bounds, _POLYNOMIAL_ERROR * threshold, longest=longest)
                    s = space.engine.load(
                        self.overlap.rows, steps[0].threshold(threshold) / 8, dtype
                    )
                    self.latest = symmetric_root(
                        space.stages, s, steps, threshold, mask, self.records
                    )
            self.threshold, self._made_for = threshold, (dtype, paper) if mask is None else None
        return self.latest

    def _rough_factor(self, space: Space) -> Matrix:
        if self._rough is None:
            assert self.overlap is not None
            s = space.engine.load(self.overlap.rows, PREVIEW_THRESHOLD * self.bounds.low, SINGLE)
            with space.run.timed("overlap"):
                self._rough = rough_factor(space.stages, s, self.bounds, 1, self.records)
        return self._rough

    def _corrected(self, space: Space, rows: Rows, threshold: float, dtype: np.dtype) -> Factor:
        inherited, self._inherited = self._inherited, False
        rough = self._rough_factor(space)
        correction = Correction(space.stages, self.records, self._lanczos_factor, inherited)
        if root := correction.of(rough, rows, self.bounds, threshold, dtype):
            return root
        self._rough, self.records = None, []
        return self._corrected(space, rows, threshold, dtype)

    def solver(self, error: float) -> Action:
        """v -> S^-1 v, to a relative `error` or to rounding, whatever the factor's own errors."""
        if self.overlap is None:
            return lambda vectors: vectors
        rows, z, error = self.overlap.rows, self.latest, max(error, EPSILON)
        wide = Interval(0.95 * self.bounds.low, self.bounds.high)
        cheap = power_degree(wide, error) <= _LONGEST_SOLVE and not self.is_exact
        contraction = 1.0 if z is None or cheap else _contraction(rows, z)
        if z is None or not contraction < 0.5:
            series = fit(np.reciprocal, wide, error / wide.centre, power_degree(wide, error))
            return lambda vectors: apply_series(rows, series, vectors)
        rounds = math.ceil(math.log(error) / math.log(max(contraction, EPSILON)))

        def solve(vectors: np.ndarray) -> np.ndarray:
            solution = z.times(z.transpose_times(vectors))
            for _ in range(rounds - 1):
                solution += z.times(z.transpose_times(vectors - rows @ solution))
            return solution

        return solve


def _is_free(space: Space) -> bool:
    """Whether any factor will do. Otherwise it is the paper's symmetric root."""
    paper = space.run.options.follows_paper or space.stages.resumes_version_1
    return space.size > SMALL and not paper


def _in_single(action: Action) -> Action:
    return lambda vectors: action(vectors.astype(SINGLE)).astype(DOUBLE)


def _ends(operator: Operator) -> Interval:
    low, high = Lanczos(operator, count=HALF_BUNDLE).extend(_FEW_STEPS).extremes()
    return Interval(low - _FEW_STEPS_MARGIN * high, (1 + _FEW_STEPS_MARGIN) * high)


def _contraction(s: Rows, z: Factor) -> float:
    """About the norm of I - Z^T S Z: what a round of refinement leaves of an error."""
    left = s.layout.random_vectors(HALF_BUNDLE, 3)
    for _ in range(3):  # The power method finds what a few bad rows contribute.
        left /= np.sqrt(s.layout.dots(left, left).max()) or 1
        left -= z.transpose_times(s @ z.times(left))
    return 1.5 * math.sqrt(s.layout.dots(left, left).max())


def _refuse(overlap: Overlap, lowest_seen: float = math.inf) -> NoReturn:
    """Raise an error with the lowest eigenvalue of the user's S."""
    rows = overlap.rows
    rows.rescale(1, None if overlap.scale is None else 1 / overlap.scale)
    size = rows.largest() or 1.0
    rows.rescale(1 / size)
    lowest, highest = Lanczos(rows).extend(400).extremes()
    if lowest < -1e-10 * abs(highest) or highest <= 0:
        raise OverlapError(
            f"The overlap is not positive definite: its lowest eigenvalue is "
            f"{lowest * size:.6g}. Check that --overlap and --hamiltonian are not swapped, "
            "and that S is complete."
        )
    raise OverlapError(
        f"The overlap is singular to rounding: its lowest eigenvalue is "
        f"{min(lowest, lowest_seen) * size:.2g} or less, and its highest "
        f"{highest * size:.3g}. Remove the linearly dependent functions from the basis."
    )
