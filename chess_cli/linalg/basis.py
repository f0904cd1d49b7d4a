"""What is known of the overlap S, and kept while it stays the same: its bounds and its factor."""

import math
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..chebyshev.series import Interval, fit
from ..engine.interface import SINGLE, Factor, Matrix, Rows
from ..engine.shapes import HALF_BUNDLE
from ..errors import OverlapError
from ..problem.pencil import Overlap
from ..problem.space import SMALL, Space
from ..runtime.stages import Record
from .bounds import SINGULAR, bounds_from_factor, checked_bounds, positive_bounds
from .inverse_factor import APPROXIMATE_THRESHOLD, approximate_factor, corrected_factor
from .inverse_root import LONGEST_SERIES, InverseRoot, plan, symmetric_root, tightened
from .lanczos import Lanczos
from .vectors import Action, apply_series, in_single

# The series' own error in thresholds. It is kept small, since it has one sign over whole bands.
_POLYNOMIAL_ERROR = 0.5
#: From this condition number on, S^-1/2 reaches so far that an approximate factor comes first.
ILL_CONDITIONED = 30.0
# For a spectral estimate, a series of S^-1/2 may be this wrong, and need not cover a spectrum of a
# higher condition number than the second figure.
_ESTIMATE_ERROR, _ESTIMATE_CONDITION = 0.03, 200
# A copy of S in float32, screened at _SINGLE_THRESHOLD, shows eigenvalues down to _SINGLE_LOWEST.
_SINGLE_THRESHOLD, _SINGLE_LOWEST = 3e-7, 5e-5
# Lanczos steps for the eigenvalue that an error names.
_STEPS_FOR_A_MESSAGE = 400


class Basis:
    """Without an overlap it is orthonormal, and its factor the identity."""

    def __init__(self, space: Space, overlap: Overlap | None, earlier: "Basis | None" = None):
        """The approximate factor of an `earlier` S in this engine is kept, and corrected anew."""
        self.overlap, self.bounds = overlap, Interval(1.0, 1.0)
        #: The stages that made the factor.
        self.records: list[Record] = []
        #: The factor, once there is one, and the threshold that it was made with.
        self.latest: Factor | None = None
        self.threshold = math.inf
        #: The precision of the latest factor, and whether it is the paper's.
        self._made_for: tuple[np.dtype, bool] | None = None
        #: The approximate factor, which `corrected_factor` makes into Z.
        self._q: Matrix | None = earlier._q if earlier else None
        self._inherited = self._q is not None
        if earlier and self._inherited:
            self.records = earlier.records[:1]
        self._lanczos_factor = 1
        #: Whether Z may be any inverse factor, and need not be the paper's symmetric S^-1/2.
        self.any_factor = _any_factor_will_do(space)
        if overlap is None:
            self.latest, self.threshold = InverseRoot(space.engine, [], []), 0.0
        elif space.run.comm.max(int((overlap.rows.diagonal() <= 0).any())):
            _refuse(overlap)
        elif self.any_factor and not space.engine.screens:
            self._take_exact_factor(space, overlap)
        else:
            self._find_bounds(space, overlap)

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
    def corrects_factor(self) -> bool:
        """Whether Z is an approximate factor with a correction, in the place of S^-1/2."""
        return self.any_factor and not self.is_exact and self.condition > ILL_CONDITIONED

    @property
    def approximate_flop(self) -> float:
        """The operations of the approximate factor, which show how far the basis reaches; or 0."""
        return 0 if self._q is None else 1e9 * self.records[0]["gflop"]

    def suits(self, space: Space) -> bool:
        """Whether it was made as it would be for this call."""
        return self.any_factor == _any_factor_will_do(space)

    def describe(self) -> dict[str, Any]:
        degree = math.prod(record["degree"] for record in self.records) if self.latest else None
        degree = 0 if self.is_exact else degree
        return {"overlap": {"npl": degree, "bounds": self.bounds, "stages": self.records}}

    def _take_exact_factor(self, space: Space, overlap: Overlap) -> None:
        run = space.run
        try:
            with run.timed("overlap"), space.stages.stage("Factor of S", listed_in=self.records):
                self.latest, self.threshold = space.engine.inverse_factor(overlap.rows), 0.0
        except np.linalg.LinAlgError:
            _refuse(overlap)
        assert self.latest is not None
        with run.timed("bounds", "Bounding S"):
            _, self.bounds = bounds_from_factor(overlap.rows, self.latest, SINGLE)
        if not self.condition < 1 / SINGULAR:
            _refuse(overlap, self.bounds.low)

    def _find_bounds(self, space: Space, overlap: Overlap) -> None:
        find = partial(_bounds_from_lanczos, overlap, self._lanczos_factor)
        with space.run.timed("bounds", "Bounding S"):
            found = space.stages.remember(f"Bounds of S, {self._lanczos_factor}", find)
        self.bounds = Interval(*found)

    def approximate_actions(self, space: Space) -> tuple[Action, Action]:
        """Z and Z^T on vectors, to a few per cent, at little cost."""
        if (z := self.cholesky) is not None:
            return in_single(z.times), in_single(z.transpose_times)
        if self.latest is None and self.corrects_factor:
            q = self._approximate_factor(space)
            return q.times, q.transpose_times
        if self.latest is not None:
            return self.latest.times, self.latest.transpose_times
        assert self.overlap is not None
        with suppress(np.linalg.LinAlgError):
            if z := space.engine.inverse_factor(self.overlap.rows):
                return z.times, z.transpose_times
        low, high = self.bounds
        bounds = Interval(max(low, high / _ESTIMATE_CONDITION), high)
        series = fit(lambda x: x**-0.5, bounds, _ESTIMATE_ERROR * bounds.centre**-0.5)
        rows = self.overlap.rows.without_small(APPROXIMATE_THRESHOLD * bounds.low)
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
            self._find_bounds(space, self.overlap)
        paper = mask is not None or space.run.options.follows_paper
        suits = self._made_for == (dtype, paper) and mask is None
        if self.latest is not None and suits and self.threshold <= 2 * threshold:
            return self.latest
        self.latest, rows = None, self.overlap.rows
        self.records = self.records[:1] if self._q is not None else []
        with space.run.timed("overlap"):
            if self.corrects_factor and not paper:
                z = self._corrected(space, rows, threshold, dtype)
            else:
                longest = np.inf if paper else LONGEST_SERIES
                steps = plan(self.bounds, _POLYNOMIAL_ERROR * threshold, longest=longest)
                s = space.engine.load(rows, tightened(threshold, self.bounds) / 8, dtype)
                z = symmetric_root(space.stages, s, steps, threshold, mask, self.records)
        self.latest, self.threshold = z, threshold
        self._made_for = (dtype, paper) if mask is None else None
        return z

    def _approximate_factor(self, space: Space) -> InverseRoot:
        if self._q is None:
            assert self.overlap is not None
            threshold = APPROXIMATE_THRESHOLD * self.bounds.low
            s = space.engine.load(self.overlap.rows, threshold, SINGLE)
            with space.run.timed("overlap"):
                self._q = approximate_factor(space.stages, s, self.bounds, 1, self.records)
        return InverseRoot(space.engine, [self._q], [self.bounds])

    def _corrected(self, space: Space, rows: Rows, threshold: float, dtype: np.dtype) -> Factor:
        inherited, self._inherited = self._inherited, False
        q = self._approximate_factor(space)
        z = corrected_factor(
            space.stages, q, rows, threshold, dtype, self._lanczos_factor, self.records, inherited
        )
        if z is not None:
            return z
        self._q, self.records = None, []
        return self._corrected(space, rows, threshold, dtype)


def _any_factor_will_do(space: Space) -> bool:
    paper = space.run.options.follows_paper or space.stages.resumes_version_1
    return space.size > SMALL and not paper


def _bounds_from_lanczos(overlap: Overlap, lanczos_factor: int) -> Interval:
    """From a fast copy of a large S, unless its lowest eigenvalue is too small for that to show."""
    n, s = overlap.rows.layout.n, overlap.rows
    if n > SMALL:
        copy = s.without_small(_SINGLE_THRESHOLD)
        lanczos = Lanczos(copy, count=HALF_BUNDLE)
        inner, outer = positive_bounds(lanczos, n, lanczos_factor, _SINGLE_LOWEST)
        if outer is not None:
            return checked_bounds([copy], inner, outer)
        del copy, lanczos
    inner, outer = positive_bounds(Lanczos(s, count=HALF_BUNDLE), n, lanczos_factor)
    if outer is None:
        _refuse(overlap, inner.low)
    return checked_bounds([s], inner, outer)


def _refuse(overlap: Overlap, lowest_seen: float = math.inf) -> NoReturn:
    """Raise an error with the lowest eigenvalue of the user's S."""
    rows = overlap.rows
    rows.rescale(1, None if overlap.scale is None else 1 / overlap.scale)
    size = rows.largest() or 1.0
    rows.rescale(1 / size)
    lowest, highest = Lanczos(rows).extend(_STEPS_FOR_A_MESSAGE).extremes()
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
