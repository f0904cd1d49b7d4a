"""What is known of the overlap S, and kept while it stays the same: its bounds and its factor."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..chebyshev.series import Interval, fit
from ..engine.interface import SINGLE, Factor, Matrix, Rows
from ..problem.pencil import Overlap
from ..problem.space import SMALL, Space
from ..runtime.stages import Record
from .inverse_factor import APPROXIMATE_THRESHOLD, Correction, approximate_factor, symmetric_root
from .inverse_root import LONGEST_SERIES, InverseRoot, plan
from .overlap_bounds import bounds_from_factor, bounds_from_lanczos, refuse_overlap
from .vectors import Action, apply_series, in_single

# The series' own error, which unlike screening has one sign over whole bands, in thresholds.
_POLYNOMIAL_ERROR = 0.5
#: From this condition number on, S^-1/2 reaches so far that an approximate factor comes first.
ILL_CONDITIONED = 30.0
# For a spectral estimate, a series of S^-1/2 may be this wrong, and need not cover a spectrum of a
# higher condition number than the second figure.
_ESTIMATE_ERROR, _ESTIMATE_CONDITION = 0.03, 200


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
        #: The approximate factor, which `Correction` makes into Z.
        self._q: Matrix | None = earlier._q if earlier else None
        self._inherited = self._q is not None
        if earlier and self._inherited:
            self.records = earlier.records[:1]
        self._lanczos_factor = 1
        self._any_factor = _any_factor_will_do(space)
        if overlap is None:
            self.latest, self.threshold = InverseRoot(space.engine, [], []), 0.0
        elif space.run.comm.max(int((overlap.rows.diagonal() <= 0).any())):
            refuse_overlap(overlap)
        elif self._any_factor and not space.engine.screens:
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
        return self._any_factor and not self.is_exact and self.condition > ILL_CONDITIONED

    def suits(self, space: Space) -> bool:
        """Whether it was made as it would be for this call."""
        return self._any_factor == _any_factor_will_do(space)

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
            refuse_overlap(overlap)
        assert self.latest is not None
        with run.timed("bounds", "Bounding S"):
            self.bounds = bounds_from_factor(overlap, self.latest)

    def _find_bounds(self, space: Space, overlap: Overlap) -> None:
        find = partial(bounds_from_lanczos, overlap, self._lanczos_factor)
        with space.run.timed("bounds", "Bounding S"):
            found = space.stages.remember(f"Bounds of S, {self._lanczos_factor}", find)
        self.bounds = Interval(*found)

    def approximate_actions(self, space: Space) -> tuple[Action, Action]:
        """Z and Z^T on vectors, to a few per cent, at little cost."""
        if (z := self.cholesky) is not None:
            return in_single(z.times), in_single(z.transpose_times)
        if self.latest is None and self.corrects_factor:
            q = InverseRoot(space.engine, [self._approximate_factor(space)], [self.bounds])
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
                s = space.engine.load(rows, steps[0].threshold(threshold) / 8, dtype)
                z = symmetric_root(space.stages, s, steps, threshold, mask, self.records)
        self.latest, self.threshold = z, threshold
        self._made_for = (dtype, paper) if mask is None else None
        return z

    def _approximate_factor(self, space: Space) -> Matrix:
        if self._q is None:
            assert self.overlap is not None
            threshold = APPROXIMATE_THRESHOLD * self.bounds.low
            s = space.engine.load(self.overlap.rows, threshold, SINGLE)
            with space.run.timed("overlap"):
                self._q = approximate_factor(space.stages, s, self.bounds, 1, self.records)
        return self._q

    def _corrected(self, space: Space, rows: Rows, threshold: float, dtype: np.dtype) -> Factor:
        inherited, self._inherited = self._inherited, False
        q = self._approximate_factor(space)
        correction = Correction(space.stages, self.records, self._lanczos_factor, inherited)
        if root := correction.of(q, rows, self.bounds, threshold, dtype):
            return root
        self._q, self.records = None, []
        return self._corrected(space, rows, threshold, dtype)


def _any_factor_will_do(space: Space) -> bool:
    """Otherwise it has to be the paper's symmetric root, S^-1/2."""
    paper = space.run.options.follows_paper or space.stages.resumes_version_1
    return space.size > SMALL and not paper
